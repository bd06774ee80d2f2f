/* The limit that a general fitter is measured against: Levenberg-Marquardt written for one model, a round
 * Gaussian on 7 x 7 pixels. Each lane of the CPU's vectors holds a problem, and OpenMP spreads the groups over the
 * cores. It uses what only this model allows: the Gaussian separates, so 14 exponentials serve 49 pixels. With
 * -DMOMENTS the normal matrix separates too, and is never summed over the pixels.
 * It gives parameters alone, with no covariance and no status. */
#include <stdint.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#define UNROLLED _Pragma("GCC unroll 16")

enum { SIDE = 7, PIXELS = SIDE * SIDE, N = 5, MOST_STEPS = 50 };
typedef double vec __attribute__((vector_size(LANES * sizeof(double))));
typedef int64_t mask __attribute__((vector_size(LANES * sizeof(double))));

static inline vec choose(mask which, vec yes, vec no) { return (vec)((which & (mask)yes) | (~which & (mask)no)); }

/* For x <= 0, to 1e-11, which is ample for the accuracy that is asked of the fit. */
static inline vec vexp(vec x) {
    vec zero = {0};
    x = choose(x < -700, zero - 700, x);
    vec rounded = x * 1.4426950408889634 + 0x1.8p52, r = x - (rounded - 0x1.8p52) * 0.6931471805599453, r2 = r * r;
    vec even = 1 + r2 * (1. / 2 + r2 * (1. / 24 + r2 * (1. / 720 + r2 * (1. / 40320))));
    vec odd = 1 + r2 * (1. / 6 + r2 * (1. / 120 + r2 * (1. / 5040 + r2 * (1. / 362880))));
    return (vec)((mask)(even + r * odd) + ((mask)rounded << 52));
}

static inline void profile(vec centre, vec square, vec heights[SIDE]) {
    UNROLLED for (int i = 0; i < SIDE; i++) heights[i] = vexp(-0.5 * square * ((double)i - centre) * ((double)i - centre));
}

#ifdef MOMENTS
/* Each column of J is a sum of terms shape * dx^i * dy^j, so its products need only sums along each side. */
static inline void sums(const vec p[N], const vec y[PIXELS], vec g[N + 1][N + 1]) {
    vec side[2][3][SIDE], once[2][3] = {0}, twice[2][5] = {0}, inverse = 1 / p[3], square = inverse * inverse;
    UNROLLED for (int axis = 0; axis < 2; axis++) {
        profile(p[1 + axis], square, side[axis][0]);
        UNROLLED for (int i = 0; i < SIDE; i++) {
            vec d = (double)i - p[1 + axis];
            UNROLLED for (int k = 1; k < 3; k++) side[axis][k][i] = side[axis][k - 1][i] * d;
            UNROLLED for (int k = 0; k < 3; k++) once[axis][k] += side[axis][k][i];
            UNROLLED for (int k = 0; k < 5; k++) twice[axis][k] += side[axis][k / 2][i] * side[axis][k - k / 2][i];
        }
    }
    vec with_r[N + 1] = {0};
    for (int row = 0; row < SIDE; row++) {
        vec along[3] = {0}, total = {0}, cost = {0}, height = p[0] * side[1][0][row];
        UNROLLED for (int column = 0; column < SIDE; column++) {
            vec r = y[row * SIDE + column] - p[4] - height * side[0][0][column];
            UNROLLED for (int k = 0; k < 3; k++) along[k] += r * side[0][k][column];
            total += r, cost += r * r;
        }
        with_r[0] += along[0] * side[1][0][row], with_r[1] += along[1] * side[1][0][row];
        with_r[2] += along[0] * side[1][1][row], with_r[3] += along[2] * side[1][0][row] + along[0] * side[1][2][row];
        with_r[4] += total, with_r[5] += cost;
    }
    const vec *u = twice[0], *v = twice[1], *a = once[0], *b = once[1], one = (vec){0} + 1;
    const vec factor[N + 1] = {one, p[0] * square, p[0] * square, p[0] * square * inverse, one, one};
    g[0][0] = u[0] * v[0], g[0][1] = u[1] * v[0], g[0][2] = u[0] * v[1], g[0][3] = u[2] * v[0] + u[0] * v[2];
    g[1][1] = u[2] * v[0], g[1][2] = u[1] * v[1], g[1][3] = u[3] * v[0] + u[1] * v[2];
    g[2][2] = u[0] * v[2], g[2][3] = u[2] * v[1] + u[0] * v[3], g[3][3] = u[4] * v[0] + 2 * u[2] * v[2] + u[0] * v[4];
    g[0][4] = a[0] * b[0], g[1][4] = a[1] * b[0], g[2][4] = a[0] * b[1], g[3][4] = a[2] * b[0] + a[0] * b[2];
    g[4][4] = one * (double)PIXELS;
    UNROLLED for (int i = 0; i <= N; i++) {
        g[i][N] = with_r[i];
        UNROLLED for (int j = i; j <= N; j++) g[i][j] *= factor[i] * factor[j];
    }
}
#else
/* The upper triangle of [J | r]' [J | r]. */
static inline void sums(const vec p[N], const vec y[PIXELS], vec g[N + 1][N + 1]) {
    vec across[SIDE], down[SIDE], inverse = 1 / p[3], square = inverse * inverse, zero = {0};
    profile(p[1], square, across);
    profile(p[2], square, down);
    UNROLLED for (int i = 0; i <= N; i++)
        UNROLLED for (int j = i; j <= N; j++) g[i][j] = zero;
    for (int row = 0; row < SIDE; row++)
        for (int column = 0; column < SIDE; column++) {
            vec dx = (double)column - p[1], dy = (double)row - p[2], shape = across[column] * down[row];
            vec slope = p[0] * shape * square;
            vec c[N + 1] = {shape, slope * dx, slope * dy, slope * (dx * dx + dy * dy) * inverse, zero + 1,
                            y[row * SIDE + column] - p[0] * shape - p[4]};
            UNROLLED for (int i = 0; i <= N; i++)
                UNROLLED for (int j = i; j <= N; j++) g[i][j] += c[i] * c[j];
        }
}
#endif

/* The damped step, by symmetric elimination. Returns about the fall in cost that it predicts. */
static inline vec solve(vec g[N + 1][N + 1], vec damping, vec step[N]) {
    vec a[N][N + 1], pivot[N], gain = {0};
    UNROLLED for (int i = 0; i < N; i++) {
        UNROLLED for (int j = i; j <= N; j++) a[i][j] = g[i][j];
        a[i][i] *= 1 + damping;
    }
    UNROLLED for (int k = 0; k < N; k++) {
        pivot[k] = 1 / a[k][k];
        UNROLLED for (int i = k + 1; i < N; i++)
            UNROLLED for (int j = i; j <= N; j++) a[i][j] -= a[k][i] * pivot[k] * a[k][j];
    }
    UNROLLED for (int i = N - 1; i >= 0; i--) {
        step[i] = a[i][N];
        UNROLLED for (int j = i + 1; j < N; j++) step[i] -= a[i][j] * step[j];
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
            UNROLLED for (int i = 0; i <= N; i++)
                UNROLLED for (int j = i; j <= N; j++) g[i][j] = choose(better, tried[i][j], g[i][j]);
        }
        for (int lane = 0; lane < LANES; lane++)
            for (int i = 0; i < N; i++) params[(first + lane) * N + i] = trial[i][lane];
    }
}
