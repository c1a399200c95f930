/* Classical Runge-Kutta for a reduced reactor: a' = linear a + from_nodes g(at_nodes a).
 * MODES, POINTS and GAMMA are given at compile time. Matrices are stored by columns. */
#include <math.h>
#include <string.h>

typedef struct {
    const double *linear, *at_nodes, *from_nodes;
} Model;

static inline void add_product(int rows, int columns, const double *matrix, const double *x, double *restrict y)
{
    for (int j = 0; j < columns; j++)
        for (int i = 0; i < rows; i++)
            y[i] += matrix[j * rows + i] * x[j];
}

/* The rate at a + h * slope. Returns the largest Arrhenius factor, which sets the stiffness. */
static double rate(Model model, const double *a, double h, const double *slope, double *out)
{
    double stage[MODES], u[2 * POINTS] = {0}, g[POINTS], sum[MODES] = {0}, largest = 0;
    for (int i = 0; i < MODES; i++)
        stage[i] = a[i] + h * slope[i];
    add_product(2 * POINTS, MODES, model.at_nodes, stage, u);
    for (int p = 0; p < POINTS; p++) {
        double arrhenius = exp(GAMMA - GAMMA / (1 + u[2 * p + 1]));
        g[p] = (1 + u[2 * p]) * arrhenius;
        largest = arrhenius > largest ? arrhenius : largest;
    }
    add_product(MODES, MODES, model.linear, stage, sum);
    add_product(MODES, POINTS, model.from_nodes, g, sum);
    memcpy(out, sum, sizeof sum);
    return largest;
}

/* Fill rows 1 to `count` of `states` from row 0. `from_nodes` includes the Damkohler number. */
void advance(const double *linear, const double *at_nodes, const double *from_nodes, double damkohler,
             double spacing, int count, double *states)
{
    Model model = {linear, at_nodes, from_nodes};
    double k1[MODES], k2[MODES], k3[MODES], k4[MODES];
    for (double *a = states + MODES; count--; a += MODES) {
        memcpy(a, a - MODES, sizeof k1);
        for (double left = spacing, h; left > 0; left -= h) {
            /* Ignition needs shorter steps. The cap lets a diverging solve end, with NaN. */
            double stiffness = fabs(damkohler) * rate(model, a, 0, a, k1);
            h = left / fmin(1 + floor(2 * left * stiffness), fmax(1, 1000 * left / spacing));
            rate(model, a, h / 2, k1, k2);
            rate(model, a, h / 2, k2, k3);
            rate(model, a, h, k3, k4);
            for (int i = 0; i < MODES; i++)
                a[i] += h / 6 * (k1[i] + 2 * k2[i] + 2 * k3[i] + k4[i]);
        }
    }
}
