"""Sequential design by MR-SUR. Equations, sections and remarks are numbered as in Stroh et al. 2022.

Start at `study.DesignStudy`, which has `mr_sur.RunSelector` choose each run and keeps a `state.DesignState`.

A *site* is a row of scaled inputs followed by a fidelity parameter δ, which is smaller for finer levels.

A constant with no source is a round figure set by judgement. Its comment gives what it guards against or
trades off; no study here shows it to be the best value.
"""
