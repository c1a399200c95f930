"""The phase that aims at probabilities, quantiles and tail means.

It takes three kinds of samples. Uniform runs of the whole chain fit the first links, and bound the harm of a
surrogate that misses a failure region. The pool is run on the screen alone. Picks from the pool go up the
chain in waves, each with links fitted to all before it. The first two kinds serve the means as well.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.special import ndtr

from hpcmf.arrays import Floats, Group, Ints
from hpcmf.campaign.accounts import Accounts, Steps
from hpcmf.campaign.state import TailState, TailStep
from hpcmf.campaign.tail_samples import LARGEST_POOL, MOST_COUPLED, TailSamples, room_in
from hpcmf.campaign.tail_status import tolerance_of
from hpcmf.errors import InputError
from hpcmf.models.addresses import PICKED, Addresses, Purpose, Use, stream_of
from hpcmf.statistics.quantities import Tail
from hpcmf.statistics.tails import chains
from hpcmf.statistics.tails.distribution import Distribution
from hpcmf.statistics.tails.estimates import TailEstimate, payoff_of, tail_estimate
from hpcmf.statistics.tails.estimator import TailEstimator
from hpcmf.statistics.tails.needs import needs_of
from hpcmf.statistics.tails.picks import Rule, Strata, Wave
from hpcmf.tasks import Task

# Of the cost, for uniform high-fidelity runs. They alone have 1 / 0.27 times plain Monte Carlo's variance,
# so no surrogate can make it worse than about 4 times.
UNIFORM_SHARE = 0.27
# Of a budget that other targets need too. With the uniform runs and the pool, the rest keeps their variance
# within about 3 times of what the whole would give.
TAIL_SHARE = 0.64
# How much of what a budget has planned is taken by the end of each wave. The pool runs ahead of the picks.
POOL_BY_WAVE, PICKS_BY_WAVE = (0.55, 0.85, 1.0), (0.25, 0.55, 1.0)
# As many shared samples as a pilot for a tolerance, where there was none or it left models out.
FIRST_RUNS = 20
# Towards a tolerance, a wave multiplies the cost by between these, and aims this far below the variance.
LEAST_GROWTH, MOST_GROWTH, MARGIN = 1.2, 3.0, 1.1
# An error bar from fewer waves rests on links that have not seen the tail.
FEWEST_WAVES = 2
# An event that so many high-fidelity runs and their pool have not shown is given up.
MOST_RUNS_UNSEEN = 1000
# Measured costs drift, and picks that the budget cuts short are lost.
MEASURED_SHARE = 0.93


class TailSampling:
    """`_complete` asks for what the state wants, and each of the other steps changes the state once."""

    def __init__(self, accounts: Accounts, state: TailState, samples: TailSamples) -> None:
        self.accounts, self.state, self.samples = accounts, state, samples
        self.campaign, self.settings = accounts.campaign, accounts.campaign.settings
        self._picks: dict[int, Ints] = {}  # by level
        self._followed: set[tuple[int, int]] = set()
        self._fits: dict[str, TailEstimator] = {}

    @property
    def targets(self) -> list[Tail]:
        return [tail for tail in self.campaign.tail_targets if tail.name not in self.state.streamed]

    def steps(self) -> Steps[None]:
        state = self.state
        actions = {
            TailStep.SHARED: self._share_samples,
            TailStep.CHAIN: self._choose_chain,
            TailStep.POOL: self._grow_pool,
            TailStep.WAVE: self._plan_wave,
            TailStep.PICKS: self._pick,
        }
        while (yield from self._complete()) and state.step is not TailStep.DONE and self.targets:
            self._fits.clear()
            state.step = actions[state.step]()
        state.step = TailStep.DONE
        if self.targets and state.waves and not state.counted:
            state.counted = self.samples.streams(0)

    def _complete(self) -> Steps[bool]:
        """False if the budget ran out, which only measured costs can cause."""
        state, ledger = self.state, self.accounts.ledger
        if state.wanted and not (yield from self.accounts.sample(state.wanted)):
            return False
        for number, wave in enumerate(state.waves):
            for level, rule in reversed(list(enumerate(wave.rules))):
                if rule is None or (number, level) in self._followed:
                    continue
                candidates, priorities = self._candidates(wave, level, rule)
                picks = self._picks[level] = np.r_[self._picked(level), candidates[priorities < rule.factor]]
                self._followed.add((number, level))
                stream, model = self._pool | PICKED, state.chain[level]
                gaps = ledger.gaps(stream, model, len(picks))
                yield [Task(stream, (model,), a, b - a, picks[a:b, None].astype(float)) for a, b in gaps]
                if any(ledger.gaps(stream, model, len(picks))):
                    return False
        return True

    def _share_samples(self) -> TailStep:
        campaign, state, accounts = self.campaign, self.state, self.accounts
        if accounts.runs.size > 1:  # a pick would cost all the runs of a sample for Sobol' indices
            self._stream(self.targets if campaign.budget is None else [])
            return TailStep.DONE
        if len(campaign.usable) == 1:
            self._stream(self.targets)
        if campaign.budget is not None:
            share = TAIL_SHARE if self._others() else 1
            share *= MEASURED_SHARE if accounts.measured else 1
            state.limit = accounts.spent() + share * max(campaign.budget - accounts.spent(), 0)
        group: Group = (0,)
        for model in self._models()[1:]:
            group += (model,) if self._allowed((*group, model)) else ()
        shared = [sum(self.samples.fitted(0, model).values()) for model in group[1:]]
        if shared and max(shared) < chains.FEWEST_SHARED:
            purpose = Purpose.PILOT if self.settings.unbiased else Purpose.SAMPLING
            self._want(group, FIRST_RUNS, self._left() / 3, purpose)
        return TailStep.CHAIN

    def _choose_chain(self) -> TailStep:
        """It stays once there are picks."""
        state, costs, campaign = self.state, self.accounts.costs(), self.campaign
        outputs, rarest = self._outputs(), min(map(self._rough_probability, self.targets))

        def link(finer: int, coarser: int) -> float:
            rhos = [self.samples.correlation(finer, coarser, output) for output in outputs]
            deviation = max(chains.residual_moments(rho, rarest)[0] for rho in rhos)
            return deviation * math.sqrt(costs[finer]) if any(rhos) else math.inf

        if state.waves and len(self.samples.giving(state.chain, outputs)) < len(state.chain):
            raise InputError(
                "The models that this campaign picks samples with do not give all the outputs of its new "
                "targets. Leave those out of `targets`, or choose another directory."
            )
        if not state.waves:
            state.chain = chains.best_chain(
                self._models(),
                link,
                lambda model: math.sqrt(rarest * (1 - rarest) * costs[model]),
                self._allowed,
            )
        for model, floor in () if self._others() else campaign.floors.items():
            self._want((model,), (floor - self.accounts.timings.count(model)) * bool(model), self._left())
        runs = UNIFORM_SHARE * campaign.budget / costs[0] if campaign.budget else FIRST_RUNS
        if runs > MOST_COUPLED:
            self._stream(self.targets)
        self._want_uniform(runs)
        return TailStep.POOL

    def _grow_pool(self) -> TailStep:
        state, samples = self.state, self.samples
        if not all(samples.counted(*state.chain[level : level + 2]) for level in range(len(state.chain))):
            return TailStep.DONE
        if self.campaign.budget is None and not self._raise_limit():
            return TailStep.DONE
        if state.stage >= len(self._shares(POOL_BY_WAVE)) and self.campaign.budget is not None:
            return TailStep.DONE
        have, wanted = samples.counted(state.chain[-1]), self._planned()[-1]
        self._want(state.chain[-1:], self._share(POOL_BY_WAVE) * wanted - have, self._left())
        return TailStep.WAVE

    def _plan_wave(self) -> TailStep:
        state, levels = self.state, len(self.state.chain) - 1
        if levels:
            share, wanted = self._share(PICKS_BY_WAVE), self._planned(grow_pool=self._share(POOL_BY_WAVE) < 1)
            counts = [
                max(int(share * wanted[level]) - len(self._picked(level)), 0) for level in range(levels)
            ]
            state.waves.append(
                Wave(self.samples.ready(self._pool, state.chain[-1:]), counts, [None] * levels)
            )
        state.stage += 1
        if not levels or state.waves[-1].planned[0]:
            state.aimed = list(dict.fromkeys([*state.aimed, *(tail.name for tail in self.targets)]))
        return self._pick() if levels else TailStep.POOL

    def _pick(self) -> TailStep:
        """For the cheapest level that the wave has not reached."""
        wave = self.state.waves[-1]
        waiting = [level for level, count in enumerate(wave.planned) if count and not wave.rules[level]]
        if not waiting:
            return TailStep.POOL
        level, strata = waiting[-1], {}
        for output, variances in self._needs()[0].items():
            values, _, _, weights = self._fit(output).population(level + 1)
            strata[output] = Strata.of(values, weights, variances[level])
        priorities = self._candidates(wave, level, Rule(strata))[1]
        affordable = self._left() / self.accounts.costs()[self.state.chain[level]] * (1 + 1e-12)
        count = wave.planned[level] = int(min(wave.planned[level], len(priorities), affordable))
        if count:
            # With a factor this large, every candidate is certain to be picked.
            factor = np.partition(priorities, count)[count] if count < len(priorities) else 1e200
            wave.rules[level] = Rule(strata, float(factor), len(self._picked(level)) + count)
        return TailStep.PICKS

    def _raise_limit(self) -> bool:
        """Towards a tolerance. False if it is met, or cannot be."""
        state, accounts = self.state, self.accounts
        if self.settings.unbiased and state.stage:
            return False
        growth = 0.0
        for tail in self.targets:
            fit = self._fit(tail.output)
            found = tail_estimate(tail, Distribution(fit, tail.absolute), aimed=True)
            limit = tolerance_of(tail, found, fit, self.settings.tolerance)
            lacking = (found.stderr * (1 + 1 / found.dof) / limit) ** 2 if limit else math.inf
            full = fit.count >= LARGEST_POOL or len(fit.samples.folds) >= MOST_COUPLED
            if found.resolved and lacking > 1 and (full or lacking * fit.count > 4 * LARGEST_POOL):
                self._stream([tail])
            hopeless = full or (
                accounts.timings.count(0) > MOST_RUNS_UNSEEN and not self._in_sight(tail, found)
            )
            if tail.name not in state.streamed and not hopeless:
                growth = max(growth, lacking)
        unproven = len(state.chain) > 1 and len(state.waves) < FEWEST_WAVES and not self.settings.unbiased
        stuck = state.limit is not None and state.stage and accounts.spent() <= state.spent
        if not self.targets or stuck or not (growth > 1 or unproven) or not min(map(self._room, state.chain)):
            return False
        most = MOST_GROWTH if not self.settings.unbiased else 100
        state.spent = accounts.spent()
        state.limit = state.spent + self._cost() * (
            min(max(MARGIN * growth, 2 if unproven else LEAST_GROWTH), most) - 1
        )
        self._want_uniform(UNIFORM_SHARE * (self._cost() + self._left()) / accounts.costs()[0])
        return True

    @staticmethod
    def _in_sight(tail: Tail, found: TailEstimate) -> bool:
        return tail.kind != "probability" or 0 < found.value < 1

    def _stream(self, tails: Sequence[Tail]) -> None:
        """Leave those to the rounds that these can serve, as they keep no samples in memory."""
        self.state.streamed += [tail.name for tail in tails if tail.one_sided]

    def _needs(self) -> tuple[dict[str, list[Floats]], Floats]:
        """Of all targets together: the variances by output and level, and each level's `E √v`.

        Each target is scaled by the error that it would have alone, or by its tolerance.
        """
        roots = np.sqrt(self.accounts.costs()[list(self.state.chain)])
        variances: dict[str, list[Floats]] = {}
        deviations = np.zeros(len(roots))
        for tail in self.targets:
            fit = self._fit(tail.output)
            distribution = Distribution(fit, tail.absolute)
            needs = needs_of(fit, payoff_of(tail, distribution))
            scale = float(needs.deviations(fit) @ roots / roots[0]) ** 2 or 1.0
            if self.campaign.budget is None and len(self.targets) > 1:
                found = tail_estimate(tail, distribution, aimed=True)
                met = (tolerance_of(tail, found, fit, self.settings.tolerance) / found.stderr) ** 2
                scale *= np.clip(met, 0.1, 100) if found.resolved else 0.1
            before = variances.get(tail.output, [0 * each for each in needs.levels])
            variances[tail.output] = [
                old + new / scale for old, new in zip(before, needs.levels, strict=True)
            ]
            deviations[-1] = max(deviations[-1], math.sqrt(needs.screen / scale))
        for output, levels in variances.items():
            fit = self._fit(output)
            deviations[:-1] += [fit.population(at + 1)[-1] @ np.sqrt(each) for at, each in enumerate(levels)]
        return variances, deviations

    def _planned(self, grow_pool: bool = True) -> Floats:
        """Each level's picks and the screen's samples once the limit is reached: `n ∝ E√v / √cost`."""
        chain, costs = self.state.chain, self.accounts.costs()[list(self.state.chain)]
        have = np.array(
            [*(len(self._picked(at)) for at in range(len(chain) - 1)), self.samples.counted(chain[-1])]
        )
        ratios = np.maximum.accumulate(np.maximum(self._needs()[1] / np.sqrt(costs), 1e-100))
        room = np.minimum([self._room(model) for model in chain], MOST_COUPLED - have)
        room[-1] = grow_pool * min(
            self._room(chain[-1]), LARGEST_POOL - self.accounts.ledger.reach(self._pool)
        )
        if self.campaign.budget is None:
            room[:-1] = np.ceil(room[:-1] / 2)  # a later wave may need the rest of a cap

        def more(power: float) -> Floats:
            return (math.exp(power) * ratios / ratios[-1] - have).clip(0, np.maximum(room, 0))

        if (left := self._left()) <= 0 or more(300) @ costs <= left:
            return have + more(300) * (left > 0)
        from scipy.optimize import brentq  # slow to load

        return have + more(brentq(lambda power: more(power) @ costs - left, -300, 300))

    def _candidates(self, wave: Wave, level: int, rule: Rule) -> tuple[Ints, Floats]:
        """The samples that the level below has and this one lacks, and their priorities."""
        chain, below = self.state.chain, level + 1
        from_pool = below == len(chain) - 1
        indices = np.arange(wave.pool) if from_pool else self._picked(below)
        stream = self._pool if from_pool else self._pool | PICKED
        values = {name: self.samples.values(stream, chain[below], name, len(indices)) for name in rule.strata}
        uniforms = Addresses(self.settings.seed, self._pool, 0, wave.pool).uniforms(Use.PICKING, 0, 1)
        fresh = np.ones(wave.pool, dtype=bool)
        fresh[self._picked(level)] = False
        return indices[fresh[indices]], (uniforms[indices, 0] / rule.deviations(values))[fresh[indices]]

    def _want_uniform(self, runs: float) -> None:
        """In all. The user's `min_samples` replaces it, and a cap leaves most of itself for the picks."""
        campaign, chain = self.campaign, self.state.chain
        runs = max(
            campaign.floors.get(0, min(runs, 0.4 * campaign.caps.get(0, math.inf))), chains.FEWEST_SHARED
        )
        group = tuple(model for model in chain if model in campaign.usable)
        share = 1 if 0 in campaign.floors else 0.6
        self._want(group, math.ceil(runs) - self.samples.counted(*group), share * self._left())

    def _want(self, group: Group, more: float, money: float, purpose: Purpose = Purpose.SAMPLING) -> None:
        stream, ledger = stream_of(tuple(sorted(group)), purpose), self.accounts.ledger
        cost = float(self.accounts.costs()[list(group)].sum())
        most = room_in(stream) - ledger.reach(stream)
        if (count := int(min(more, money / cost * (1 + 1e-12), most, *map(self._room, group)))) > 0:
            self.state.wanted[stream] = max(self.state.wanted.get(stream, 0), ledger.reach(stream)) + count

    def _left(self) -> float:
        if self.state.limit is None:
            return math.inf
        return self.state.limit - self.accounts.spent() - self.accounts.cost_of(self.state.wanted)

    def _cost(self) -> float:
        """Of the samples that the estimate rests on."""
        chain, costs = self.state.chain, self.accounts.costs()
        counts = [self.samples.counted(*chain[at:]) + len(self._picked(at)) for at in range(len(chain))]
        return float(costs[list(chain)] @ counts)

    def _room(self, model: int) -> float:
        """Under its cap, beside the samples that are wanted already."""
        coming = sum(
            task.samples for task in self.accounts.ledger.missing(self.state.wanted) if model in task.models
        )
        cap = self.campaign.caps.get(model, math.inf) if model in self.campaign.usable else 0
        return max(cap - self.accounts.timings.count(model) - coming, 0)

    def _shares(self, by_wave: Sequence[float]) -> Sequence[float]:
        single = self.settings.unbiased or self.campaign.budget is None or len(self.state.chain) == 1
        return by_wave[-1:] if single else by_wave[-min(self.settings.rounds or len(by_wave), len(by_wave)) :]

    def _share(self, by_wave: Sequence[float]) -> float:
        shares = self._shares(by_wave)
        return shares[min(self.state.stage, len(shares) - 1)]

    def _fit(self, output: str) -> TailEstimator:
        if output not in self._fits:
            self._fits[output] = self.samples.of_chain(self.state, output)
        return self._fits[output]

    def _picked(self, level: int) -> Ints:
        return self._picks.get(level, np.empty(0, dtype=int))

    @property
    def _pool(self) -> int:
        return stream_of(self.state.chain[-1:])

    def _outputs(self) -> list[str]:
        return list(dict.fromkeys(tail.output for tail in self.targets))

    def _others(self) -> bool:
        return len(self.campaign.targets) > len(self.targets)

    def _models(self) -> list[int]:
        """The reference, then those that could follow it, from the costliest down."""
        costs, models = self.accounts.costs(), self.samples.giving(self.campaign.usable, self._outputs())
        return [
            0,
            *sorted((model for model in models if costs[model] < costs[0]), key=lambda each: -costs[each]),
        ]

    def _allowed(self, chain: Group) -> bool:
        """The top picks run on all its models."""
        names, settings = {self.campaign.problem.model_names[model] for model in chain}, self.settings
        return (
            len(chain) <= (settings.max_group_size or len(chain))
            and (settings.groups is None or any(names <= set(group) for group in settings.groups))
            and not any(set(pair) in self.campaign.uncoupled for pair in combinations(chain, 2))
            and self._room(chain[-1]) > 0
        )

    def _rough_probability(self, tail: Tail) -> float:
        """Of the rarer side, as if the output were normal."""
        if tail.kind != "probability":
            return min(tail.probability, 1 - tail.probability)
        runs = [self.samples.values(each, 0, tail.output, n) for each, n in self.samples.fitted(0).items()]
        values = np.concatenate([np.empty(0), *runs])
        values = (np.abs(values) if tail.absolute else values)[~np.isnan(values)]
        if len(values) < 2 or not values.std():
            return 0.01
        inside = float(np.diff(ndtr((np.array([tail.low, tail.high]) - values.mean()) / values.std()))[0])
        return max(min(inside, 1 - inside), 0.001)
