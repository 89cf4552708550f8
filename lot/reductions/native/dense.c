/* The sweeps' loop, with Anderson's extrapolation. Potentials are in epsilons. */
#include "dense.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "system.h"

#define LN2 0.6931471805599453
#define STRANDED -40.0f /* A column with no larger exponent starts next to its best row. */

/* The last images of the sweep and their residuals, in a ring, and the residuals' products. */
typedef struct {
    int64_t m, count;
    double *images, *residuals, products[MEMORY + 1][MEMORY + 1];
} History;

/* Solves a positive definite system whose last column is its right side, in place. */
static void eliminate(double system[MEMORY][MEMORY + 1], int size) {
    for (int pivot = 0; pivot < size; pivot++)
        for (int row = 0; row < size; row++) {
            double factor = row == pivot ? 0 : system[row][pivot] / system[pivot][pivot];
            for (int c = pivot; c <= size; c++) system[row][c] -= factor * system[pivot][c];
        }
    for (int row = 0; row < size; row++) system[row][size] /= system[row][row];
}

static double weighted_dot(const double *x, const double *y, const double *weights, int64_t count) {
    double parts[4] = {0};
    int64_t j = 0;
    for (; j + 4 <= count; j += 4)
        for (int lane = 0; lane < 4; lane++) parts[lane] += x[j + lane] * y[j + lane] * weights[j + lane];
    for (; j < count; j++) parts[0] += x[j] * y[j] * weights[j];
    return parts[0] + parts[1] + parts[2] + parts[3];
}

/* Replaces `point` by the extrapolation from its `image` and the earlier ones. */
static void propose(History *h, const Dense *p, double *point, const double *image) {
    const int64_t m = h->m;
    const int last = h->count++ % (MEMORY + 1), held = h->count <= MEMORY ? h->count : MEMORY + 1;
    double *residual = h->residuals + last * m, system[MEMORY][MEMORY + 1];
    for (int64_t j = 0; j < m; j++) residual[j] = image[j] - point[j];
    memcpy(h->images + last * m, image, m * sizeof(double));
    memcpy(point, image, m * sizeof(double));
    int others[MEMORY], size = 0;
    for (int e = 0; e < held; e++) {
        h->products[e][last] = h->products[last][e] = weighted_dot(h->residuals + e * m, residual, p->b, m);
        if (e != last) others[size++] = e;
    }
    const double *with_last = h->products[last], own = with_last[last];
    for (int r = 0; r < size; r++) {
        for (int c = 0; c < size; c++)
            system[r][c] = h->products[others[r]][others[c]] - with_last[others[r]] - with_last[others[c]] + own;
        system[r][r] = system[r][r] * (1 + 1e-8) + p->ridge * own + 1e-300;
        system[r][size] = with_last[others[r]] - own;
    }
    eliminate(system, size);
    for (int r = 0; r < size; r++)
        for (int64_t j = 0; j < m; j++) point[j] -= system[r][size] * (h->images[others[r] * m + j] - image[j]);
}

/* Not fmax, over whose loop GCC 12 for Arm crashes. */
static double larger(double a, double b) { return b > a ? b : a; }

/* Forms k at the columns' potential v, and returns how far the potentials have moved. */
static double keep_at(const Steps *steps, const Kept *kept, const double *v) {
    double farthest = 0;
    for (int64_t j = 0; j < kept->problem->m; j++) kept->g[j] = (float)(v[j] / LN2);
    steps->keep(kept);
    for (int64_t j = 0; j < kept->problem->m; j++) farthest = larger(farthest, fabs(v[j]));
    for (int64_t i = 0; i < kept->problem->n; i++)
        farthest = larger(farthest, fabs(kept->f[i] * LN2));
    return farthest;
}

static void iterate(Dense *p, const Steps *steps, const Kept *kept, double *numbers) {
    const int64_t n = p->n, m = p->m;
    double *v = numbers, *following = v + m, *fallback = v + 2 * m, *excess = v + 3 * m;
    double *u = v + (6 + 2 * MEMORY) * m;
    History history = {m, 0, v + 4 * m, v + (5 + MEMORY) * m, {{0}}};
    double accepted = INFINITY, milestone = INFINITY, deadline = now() + p->seconds;
    double moved = keep_at(steps, kept, v);
    for (int64_t j = 0; j < m; j++) v[j] = kept->peaks[j] < STRANDED ? -kept->peaks[j] * LN2 : 0;
    int fell_back = 1;
    for (int64_t count = 1; count <= p->most_sweeps; count++) {
        int drifted = 0;
        for (int64_t j = 0; j < m; j++) drifted |= fabs(v[j] - kept->g[j] * LN2) > p->drift;
        if (drifted) moved = keep_at(steps, kept, v);
        if (moved > p->reach && fell_back) {
            for (int64_t i = 0; i < n; i++) p->u[i] = kept->f[i] * LN2;
            memcpy(p->v, v, m * sizeof(double));
            p->error = -1;
            return;
        }
        for (int64_t j = 0; j < m; j++) kept->weights[j] = (float)p->b[j] * expf((float)(v[j] - kept->g[j] * LN2));
        steps->sweep(kept);
        double error = 0, gain = 0;
        for (int64_t i = 0; i < n; i++) gain += p->a[i] * (u[i] = kept->f[i] * LN2 - logf(kept->dots[i]));
        for (int64_t j = 0; j < m; j++) {
            gain += p->b[j] * v[j];
            double mass = (double)kept->sums[j] * kept->weights[j];
            following[j] = v[j] - log(mass / p->b[j]);
            error += fabs(excess[j] = mass - p->b[j]) / 2;
        }
        if (moved > p->reach) error = INFINITY;
        p->history[2 * p->sweeps] = error, p->history[2 * p->sweeps + 1] = gain, p->sweeps++;
        if (error < p->error) {
            memcpy(p->u, u, n * sizeof(double));
            memcpy(p->v, v, m * sizeof(double));
            memcpy(p->excess, excess, m * sizeof(double));
            p->error = error;
        }
        if (error <= p->tol || now() > deadline) return;
        if (count % p->patience == 0) {
            if (p->error > p->progress * milestone) return;
            milestone = p->error;
        }
        if (fell_back || error <= p->setback * fmin(accepted, p->worst_setback * p->error)) {
            memcpy(fallback, following, m * sizeof(double));
            fell_back = history.count == 0, accepted = error;
            propose(&history, p, v, following);
        } else {
            memcpy(v, fallback, m * sizeof(double));
            fell_back = 1, history.count = 0;
        }
    }
}

/* An error of -1 means that the potentials went out of reach, and t must be formed again. */
EXPORTED int lot_solve_dense(Dense *p) {
    const Steps *steps = &portable_steps;
#ifdef __x86_64__
    steps = p->path == AVX512 ? &avx512_steps : p->path == AVX2 ? &avx2_steps : steps;
#elif defined(__aarch64__)
    steps = p->path == NEON ? &neon_steps : steps;
#endif
    const int64_t width = parts(p->m, 16) * 16;
    float *lines = floats((4 + p->n) * width + 2 * p->n);
    double *numbers = calloc((6 + 2 * MEMORY) * p->m + p->n, sizeof(double));
    int status = lines && numbers ? DONE : NO_MEMORY;
    if (status == DONE) {
        float *k = lines + 4 * width, *f = k + p->n * width;
        memset(lines, 0, 4 * width * sizeof(float));
        Kept kept = {p, width, k, f, lines, lines + width, lines + 2 * width, f + p->n, lines + 3 * width};
        unsigned mode = drop_denormals();
        p->error = INFINITY, p->sweeps = 0;
        iterate(p, steps, &kept, numbers);
        restore_denormals(mode);
    }
    free(lines), free(numbers);
    return status;
}
