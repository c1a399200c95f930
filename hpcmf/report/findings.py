"""The sections that are read from the samples themselves: distributions, the first look and the inputs."""

from collections.abc import Sequence

from hpcmf.campaign.result import Result
from hpcmf.campaign.state import CampaignState
from hpcmf.errors import HpcmfError
from hpcmf.report.correlations import between_outputs
from hpcmf.report.distribution import Distribution, distribution_of, distribution_parts
from hpcmf.report.first_look import Look, first_look, look_at
from hpcmf.report.in_hand import InHand
from hpcmf.report.inputs import input_distributions
from hpcmf.report.parts import Notice, Part
from hpcmf.store.reading import Stored


class Findings:
    """Of the scalar outputs among `plotted`, by their number there. The first `most` get a distribution."""

    def __init__(
        self, stored: Stored, state: CampaignState, result: Result, plotted: Sequence[str], most: int
    ) -> None:
        layout, self._record, self._result = stored.record["layout"], stored.record, result
        scalars = set(layout["outputs"]) - set(layout["inner_products"])
        numbered = {number: name for number, name in enumerate(plotted, 1) if name in scalars}
        self.hand = InHand(stored, state, list(numbered.values()))
        self.looks: dict[int, Look] = {}
        self.distributions: dict[int, Distribution] = {}
        self._asked = [point["probability"] for point in result.to_dict().get("quantiles", ())]
        self._varying: list[str] = []
        self._trouble: list[Part] = []
        try:
            self.hand.read()
            for number, name in numbered.items() if result.mean else ():
                if look := look_at(self.hand, name):
                    self.looks[number] = look
                if len(set(seen := self.hand.of_reference(name))) > 1:
                    self._varying.append(name)
                    if len(self._varying) <= most:
                        self.distributions[number] = distribution_of(result, name, seen, self._asked)
        except HpcmfError as error:
            self._trouble = [Notice(str(error))]

    def distribution_section(self) -> list[Part]:
        parts = [*self._trouble, *distribution_parts(self.distributions, self._result, self._asked)]
        if len(self.distributions) < len(self._varying) and not self._trouble:
            parts.append("--plot NAME draws the distribution of another output.")
        return [*parts, *between_outputs(self.hand, self._varying)]

    def first_look_section(self, has_indices: bool) -> list[Part]:
        if self._trouble or not self._result.mean:
            return []
        return first_look(self.hand, self.looks, has_indices)

    def inputs_section(self) -> list[Part]:
        leading = [column for look in list(self.looks.values())[:1] for column in look.order]
        return input_distributions(self.hand, self._record.get("distributions"), leading)
