/* The limit that a general fitter is measured against: Levenberg-Marquardt written for one model, a round
 * Gaussian on 7 x 7 pixels. Eight problems share each vector, and OpenMP spreads the groups over the cores.
 * It uses what only this model allows: the Gaussian separates, so 14 exponentials serve 49 pixels.
 * It gives parameters alone, with no covariance and no status. */
#include <math.h>
#include <stdint.h>

enum { LANES = 8, SIDE = 7, PIXELS = SIDE * SIDE, N = 5, MOST_STEPS = 50 };
typedef double vec __attribute__((vector_size(LANES * sizeof(double))));
typedef int64_t mask __attribute__((vector_size(LANES * sizeof(double))));

static inline vec choose(mask which, vec yes, vec no) { return (vec)((which & (mask)yes) | (~which & (mask)no)); }

static inline vec vexp(vec x) {
    vec y;
    for (int lane = 0; lane < LANES; lane++) y[lane] = exp(x[lane]);
    return y;
}

/* The upper triangle of [J | r]' [J | r]. */
static inline void sums(const vec p[N], const vec y[PIXELS], vec g[N + 1][N + 1]) {
    vec across[SIDE], down[SIDE], inverse = 1 / p[3], square = inverse * inverse, zero = {0};
    for (int i = 0; i < SIDE; i++) {
        across[i] = vexp(-0.5 * square * ((double)i - p[1]) * ((double)i - p[1]));
        down[i] = vexp(-0.5 * square * ((double)i - p[2]) * ((double)i - p[2]));
    }
    for (int i = 0; i <= N; i++)
        for (int j = i; j <= N; j++) g[i][j] = zero;
    for (int row = 0; row < SIDE; row++)
        for (int column = 0; column < SIDE; column++) {
            vec dx = (double)column - p[1], dy = (double)row - p[2], shape = across[column] * down[row];
            vec slope = p[0] * shape * square;
            vec c[N + 1] = {shape, slope * dx, slope * dy, slope * (dx * dx + dy * dy) * inverse, zero + 1,
                            y[row * SIDE + column] - p[0] * shape - p[4]};
#pragma GCC unroll 6
            for (int i = 0; i <= N; i++)
#pragma GCC unroll 6
                for (int j = i; j <= N; j++) g[i][j] += c[i] * c[j];
        }
}

/* The damped step, by symmetric elimination. Returns about the fall in cost that it predicts. */
static inline vec solve(vec g[N + 1][N + 1], vec damping, vec step[N]) {
    vec a[N][N + 1], pivot[N], gain = {0};
    for (int i = 0; i < N; i++) {
        for (int j = i; j <= N; j++) a[i][j] = g[i][j];
        a[i][i] *= 1 + damping;
    }
    for (int k = 0; k < N; k++) {
        pivot[k] = 1 / a[k][k];
        for (int i = k + 1; i < N; i++)
            for (int j = i; j <= N; j++) a[i][j] -= a[k][i] * pivot[k] * a[k][j];
    }
    for (int i = N - 1; i >= 0; i--) {
        step[i] = a[i][N];
        for (int j = i + 1; j < N; j++) step[i] -= a[i][j] * step[j];
        step[i] *= pivot[i];
        gain += step[i] * g[i][N];
    }
    return gain;
}

/* `count` is a multiple of LANES. */
void fit_spots(const double *images, const double *start, double *params, int64_t count, double tolerance) {
#pragma omp parallel for schedule(dynamic, 64)
    for (int64_t first = 0; first < count; first += LANES) {
        vec y[PIXELS], p[N], trial[N], step[N], g[N + 1][N + 1], tried[N + 1][N + 1], zero = {0}, damping = zero + 1e-3;
        for (int lane = 0; lane < LANES; lane++)
            for (int i = 0; i < PIXELS; i++) y[i][lane] = images[(first + lane) * PIXELS + i];
        for (int i = 0; i < N; i++) p[i] = zero + start[i];
        sums(p, y, g);
        for (int steps = 1;; steps++) {
            mask unfinished = solve(g, damping, step) > tolerance * g[N][N];
            int64_t any = 0;
            for (int lane = 0; lane < LANES; lane++) any |= unfinished[lane];
            for (int i = 0; i < N; i++) trial[i] = p[i] + step[i];
            if (!any || steps == MOST_STEPS) break;
            sums(trial, y, tried);
            mask better = tried[N][N] <= g[N][N];
            damping *= choose(better, zero + 0.1, zero + 10);
            for (int i = 0; i < N; i++) p[i] = choose(better, trial[i], p[i]);
            for (int i = 0; i <= N; i++)
                for (int j = i; j <= N; j++) g[i][j] = choose(better, tried[i][j], g[i][j]);
        }
        for (int lane = 0; lane < LANES; lane++)
            for (int i = 0; i < N; i++) params[(first + lane) * N + i] = trial[i][lane];
    }
}
