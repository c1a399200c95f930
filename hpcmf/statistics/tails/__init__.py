"""Probabilities, quantiles and tail means, from cheap samples and the costlier runs picked among them.

A chain of models runs from the reference, at level 0, to the cheapest, the screen. Each level predicts the
reference model's output, and `g_l` is the expected payoff under that prediction; `g_0` is the payoff itself.

    E[g_0] = E[g_screen] + Σ_l E[g_l - g_{l+1}]

holds whatever the predictions are. Each difference is estimated from the samples that have both models,
weighted by one over their density of being run: multi-phase sampling (Cannamela, Garnier and Iooss 2008;
Zrnic and Candès 2024). docs/derivations.md has the formulas.
"""
