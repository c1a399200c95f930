/* Time stepping of the cable equation. The loops over samples are innermost, where they vectorise.
 * Potentials are relative to rest, in mV; gates n, m, h are the paper's alpha, beta, gamma.
 * With REDUCED set, m is at equilibrium and n + h is constant: the FitzHugh-Nagumo model. */

#include <math.h>

#define V_REST (-67.38614)
#define DURATION 20.0
static const double G_NA = 120, G_K = 36, G_L = 0.3; /* mS/cm^2 */
static const double E_NA = 56 - V_REST, E_K = -77 - V_REST, E_L = -60 - V_REST;

/* exp(-u / 720), of which every exponential in the rates is a power. Exact to rounding up to U_LIMIT. */
#define U_LIMIT 360
static inline double root_exponential(double u) {
  double x = u * (-1.0 / 720), coefficient = 1 / 87178291200.0 /* 14! */, sum = coefficient;
#pragma GCC unroll 14
  for (int k = 14; k > 0; k--) sum = (coefficient *= k) + x * sum;
  return sum;
}

/* x / (exp(x) - 1), by its series near the removable singularity. */
static inline double bernoulli(double x, double exp_x) {
  return fabs(x) < 1e-3 ? 1 + x * (x * (1.0 / 12) - 0.5) : x / (exp_x - 1);
}

typedef struct { double opening, closing; } rates;
typedef struct { rates n, m, h; } kinetics;

static inline kinetics kinetics_at(double u) {
  double e720 = root_exponential(u), e360 = e720 * e720, e180 = e360 * e360, e80 = e180 * e180 * e720;
  double e40 = e80 * e80, e20 = e40 * e40, e18 = e20 * e180, e10 = e20 * e20; /* eN = exp(-u / N) */
  return (kinetics){{0.1 * bernoulli(1 - 0.1 * u, exp(1) * e10), 0.125 * e80},
                    {bernoulli(2.5 - 0.1 * u, exp(2.5) * e10), 4 * e18},
                    {0.07 * e20, 1 / (1 + exp(3) * e10)}};
}

static inline double equilibrium(rates r) { return r.opening / (r.opening + r.closing); }

static inline double backward_euler(double gate, rates r, double dt) {
  return (gate + dt * r.opening) / (1 + dt * (r.opening + r.closing));
}

/* Each step moves the gates at the old potential, then the potential at the new gates: both are linear.
 *
 * Nodes from `unknowns` on are held at rest. `mass` is lumped; the stiffness matrix has `diagonal`, and
 * `coupling[i]` between nodes i - 1 and i. `work` is zero and holds 8 * (nodes + 2) * samples numbers.
 * `inputs` has rows of capacitance, conductance and current; `outputs` is zero and has five rows.
 */
void integrate(int nodes, int unknowns, int steps, const double *mass, const double *diagonal,
               const double *coupling, int samples, const double *inputs, double *work, double *outputs) {
  const double dt = DURATION / steps, *c = inputs, *epsilon = c + samples, *iota = epsilon + samples;
  double *peak = outputs, *membrane = peak + samples, *sodium = membrane + samples;
  double *potassium = sodium + samples, *leakage = potassium + samples;
  /* A row of zeros before and after each array spares the ends a special case. */
  const int size = (nodes + 2) * samples;
  double *u = work + samples, *n = u + size, *m = n + size, *h = m + size, *g_na = h + size;
  double *g_k = g_na + size, *inverse = g_k + size, *load = inverse + size;
  const kinetics rest = kinetics_at(0);
  const double n_rest = equilibrium(rest.n), h_rest = equilibrium(rest.h);
  for (int p = 0; p < nodes * samples; p++) n[p] = n_rest, m[p] = equilibrium(rest.m), h[p] = h_rest;

  for (int step = 0; step < steps; step++) {
#pragma omp simd
    for (int p = 0; p < nodes * samples; p++) {
      kinetics k = kinetics_at(u[p]);
      n[p] = backward_euler(n[p], k.n, dt);
      m[p] = REDUCED ? equilibrium(k.m) : backward_euler(m[p], k.m, dt);
      h[p] = REDUCED ? n_rest + h_rest - n[p] : backward_euler(h[p], k.h, dt);
      g_na[p] = G_NA * m[p] * m[p] * m[p] * h[p];
      g_k[p] = G_K * (n[p] * n[p]) * (n[p] * n[p]);
    }
    for (int i = 0; i < unknowns; i++) /* tridiagonal elimination */
#pragma omp simd
      for (int s = 0; s < samples; s++) {
        int p = i * samples + s;
        double inertia = c[s] * (1 / dt), off = epsilon[s] * coupling[i], ratio = off * inverse[p - samples];
        double source = inertia * u[p] + iota[s] + g_na[p] * E_NA + g_k[p] * E_K + G_L * E_L;
        double pivot = mass[i] * (inertia + g_na[p] + g_k[p] + G_L) + epsilon[s] * diagonal[i];
        inverse[p] = 1 / (pivot - ratio * off);
        load[p] = mass[i] * source - ratio * load[p - samples];
      }
    for (int i = nodes - 1; i >= 0; i--) /* back substitution; a held node's `inverse` stays zero */
#pragma omp simd
      for (int s = 0; s < samples; s++) {
        int p = i * samples + s;
        double potential = (load[p] - epsilon[s] * coupling[i + 1] * u[p + samples]) * inverse[p];
        u[p] = potential;
        peak[s] = potential > peak[s] ? potential : peak[s];
        sodium[s] += dt * mass[i] * g_na[p] * (E_NA - potential);
        potassium[s] += dt * mass[i] * g_k[p] * (E_K - potential);
        leakage[s] += dt * mass[i] * G_L * (E_L - potential);
      }
  }

  for (int s = 0; s < samples; s++) {
    /* Charge is conserved, which gives the flux through the held end to the accuracy of the rest. */
    membrane[s] = -(sodium[s] + potassium[s] + leakage[s]);
    for (int i = 0; i < nodes; i++) membrane[s] += c[s] * mass[i] * u[i * samples + s];
    peak[s] = peak[s] <= U_LIMIT ? peak[s] + V_REST : NAN;
  }
}
