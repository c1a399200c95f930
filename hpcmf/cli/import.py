"""`hpcmf import`"""

import json

import click

from hpcmf.cli.ranks import json_option


@click.command()
@click.argument("directory", metavar="D")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@json_option
def command(directory: str, files: tuple[str, ...], as_json: bool) -> None:
    """Take in the results of the offline runs that D/requests.csv asked for.

    FILE is a table with the column `id` and one for each output. Write FAIL for a run that failed.
    Results may come in any order and in parts, and a file may be imported twice.

    \b
    Example:
      hpcmf import runs/wing results.csv
    """
    from hpcmf.tools.importing import import_results

    counts = import_results(directory, files)
    sentences = {
        "failed": "Marked as failed: {:,}.",
        "repeated": "Known already: {:,}.",
        "blank": "Blank, and so taken as unfinished: {:,}. Write FAIL for a run that failed.",
        "outstanding": "Still wanted: {:,}.",
    }
    lines = [f"New results: {counts['imported']:,}."]
    lines += [sentence.format(counts[key]) for key, sentence in sentences.items() if counts[key]]
    lines += [] if counts["outstanding"] else ["No run is outstanding. Run the campaign again to go on."]
    click.echo(json.dumps(counts) if as_json else "\n".join(lines))
