/* The sweeps' loop. Potentials are in epsilons, or for L2 in twice that, so that H is the slack. */
#include "dense.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "ascent.h"
#include "system.h"

#define LN2 0.6931471805599453
#define STRANDED -40.0f /* A column with no larger exponent starts next to its best row. */
#define FAINTEST 1e-20f /* A smaller sum of a column may be the work of the exponent's floor. */

enum { SWEPT, OUT_OF_REACH, TOO_FAINT };

/* One solve. `u` is the last sweep's, and `moved` is how far the potentials are from those of t. */
typedef struct {
    Dense *problem;
    const Steps *steps;
    Kept kept;
    Squares rows, columns;
    double *u, moved;
} Work;

/* What a potential's change adds to the objective, for a unit of weight. */
static double reward(double change, double ratio, double log_due) {
    return ratio ? -exp(log_due) * expm1(-ratio * change) / ratio : change;
}

/* Forms k at the columns' potential v. */
static void keep_at(Work *work, const double *v) {
    const Dense *p = work->problem;
    const Kept *kept = &work->kept;
    for (int64_t j = 0; j < p->m; j++) kept->g[j] = (float)(v[j] / LN2);
    work->steps->keep(kept);
    work->moved = 0;
    for (int64_t j = 0; j < p->m; j++) work->moved = larger(work->moved, fabs(v[j]));
    for (int64_t i = 0; i < p->n; i++) {
        const double f = work->u[i] = kept->f[i] * LN2, ratio = p->row_ratio;
        work->moved = larger(work->moved, fabs(f));
        kept->dues[i] = (float)(p->a[i] * (ratio ? exp((p->row_logs[i] - ratio * f) / (1 + ratio)) : 1));
    }
}

/* Shifts the next v until both sides ask for the same mass, as `CloudSweeper` does. */
static void translate(const Dense *p, double *following, double row_mass) {
    double column_mass = 0;
    for (int64_t j = 0; j < p->m; j++)
        column_mass += p->b[j] * exp(p->column_logs[j] - p->column_ratio * following[j]);
    const double shift = log(row_mass / column_mass) / (p->row_ratio + p->column_ratio);
    for (int64_t j = 0; j < p->m; j++) following[j] -= shift;
}

static int sweep_entropy(Work *work, Sweep *sweep) {
    const Dense *p = work->problem;
    const Kept *kept = &work->kept;
    const int relaxed = p->row_ratio || p->column_ratio;
    const double *v = sweep->v;
    int drifted = 0;
    for (int64_t j = 0; j < p->m; j++) drifted |= fabs(v[j] - kept->g[j] * LN2) > p->drift;
    if (drifted) keep_at(work, v);
    if (work->moved > p->reach) return OUT_OF_REACH;
    for (int64_t j = 0; j < p->m; j++) kept->weights[j] = (float)p->b[j] * expf((float)(v[j] - kept->g[j] * LN2));
    work->steps->sweep(kept);
    double error = 0, gain = 0, total = 0;
    for (int64_t i = 0; i < p->n; i++) {
        work->u[i] = (kept->f[i] * LN2 - logf(kept->dots[i]) + p->row_logs[i]) / (1 + p->row_ratio);
        gain += p->a[i] * reward(work->u[i], p->row_ratio, p->row_logs[i]);
    }
    for (int64_t j = 0; j < p->m; j++) {
        if (relaxed && !(FAINTEST < kept->sums[j] && kept->sums[j] < INFINITY)) return TOO_FAINT;
        const double mass = (double)kept->sums[j] * kept->weights[j];
        const double due = p->b[j] * (relaxed ? exp(p->column_logs[j] - p->column_ratio * v[j]) : 1);
        gain += p->b[j] * reward(v[j], p->column_ratio, p->column_logs[j]);
        sweep->following[j] = v[j] - log(mass / due) / (1 + p->column_ratio);
        error += fabs(sweep->excess[j] = mass - due) / 2, total += mass;
    }
    if (relaxed) translate(p, sweep->following, total);
    else total = 1;
    sweep->error = error / total, sweep->objective = gain - total;
    return SWEPT;
}

static int sweep_squares(Work *work, Sweep *sweep) {
    const Dense *p = work->problem;
    Squares *rows = &work->rows, *columns = &work->columns;
    double error = 0, gain = 0, moved = 0;
    for (int64_t j = 0; j < p->m; j++) moved = larger(moved, fabs(columns->own[j] = (float)sweep->v[j]));
    work->steps->balance(rows, columns->own, (float)p->tol / 16);
    for (int64_t i = 0; i < p->n; i++) {
        moved = larger(moved, fabs(work->u[i] = rows->own[i]));
        gain += p->a[i] * work->u[i];
    }
    if (moved > p->reach) return OUT_OF_REACH;
    work->steps->balance(columns, rows->own, (float)p->tol / 16);
    for (int64_t j = 0; j < p->m; j++) {
        gain += p->b[j] * ((float)sweep->v[j] - columns->squares[j] / 2.0);
        sweep->following[j] = columns->own[j];
        error += fabs(sweep->excess[j] = p->b[j] * (columns->sums[j] - 1.0)) / 2;
    }
    sweep->error = error, sweep->objective = gain;
    return SWEPT;
}

static void record(Dense *p, const Sweep *sweep, const double *u) {
    memcpy(p->u, u, p->n * sizeof(double));
    memcpy(p->v, sweep->v, p->m * sizeof(double));
    memcpy(p->excess, sweep->excess, p->m * sizeof(double));
    p->error = sweep->error;
}

static void iterate(Work *work, double *numbers) {
    Dense *p = work->problem;
    const int64_t m = p->m;
    double *held = numbers + 6 * m, milestone = INFINITY, deadline = now() + p->seconds;
    Sweep sweep = {numbers, numbers + m, numbers + 2 * m, 0, 0};
    Ascent ascent = {.base = {numbers + 3 * m, numbers + 4 * m, numbers + 5 * m, 0, 0},
                     .changes = {m, 0, held, held + MEMORY * m, held + 2 * MEMORY * m, {0}}};
    work->u = held + 3 * MEMORY * m;
    if (!p->squared) {
        const float *peaks = work->kept.peaks;
        keep_at(work, sweep.v);
        for (int64_t j = 0; j < m; j++) sweep.v[j] = peaks[j] < STRANDED ? -peaks[j] * LN2 : 0;
    }
    for (int64_t count = 1; count <= p->most_sweeps; count++) {
        const int outcome = p->squared ? sweep_squares(work, &sweep) : sweep_entropy(work, &sweep);
        if (outcome != SWEPT && !ascent.is_extrapolated) {
            sweep.error = outcome == OUT_OF_REACH ? -1 : NAN;
            record(p, &sweep, work->u);
            return;
        }
        if (outcome != SWEPT) sweep.error = INFINITY, sweep.objective = -INFINITY;
        p->history[2 * p->sweeps] = sweep.error, p->history[2 * p->sweeps + 1] = sweep.objective, p->sweeps++;
        if (sweep.error < p->error) record(p, &sweep, work->u);
        if (sweep.error <= p->tol || now() > deadline) return;
        if (count % p->patience == 0) {
            if (p->error > p->progress * milestone) return;
            milestone = p->error;
        }
        advance(&ascent, p, &sweep);
    }
}

static int64_t padded(int64_t count) { return parts(count, 16) * 16; }

/* Each of these lays out its arrays in new memory, and returns that. */
static float *lay_out_entropy(Work *work) {
    const int64_t n = work->problem->n, width = padded(work->problem->m);
    float *lines = floats((4 + n) * width + 3 * n);
    if (!lines) return NULL;
    float *k = lines + 4 * width, *f = k + n * width;
    memset(lines, 0, 4 * width * sizeof(float));
    work->kept = (Kept){.problem = work->problem, .width = width, .k = k, .f = f, .dots = f + n, .dues = f + 2 * n,
                        .g = lines, .peaks = lines + width, .weights = lines + 2 * width, .sums = lines + 3 * width};
    return lines;
}

static Squares squares_at(float *place, int64_t count, int64_t others, const double *weights) {
    const int64_t length = padded(count), width = padded(others);
    Squares side = {.count = count, .width = width, .own = place, .sums = place + length, .squares = place + 2 * length,
                    .weights = place + 3 * length, .t = place + 3 * length + width};
    memset(place, 0, (3 * length + width) * sizeof(float));
    for (int64_t j = 0; j < others; j++) side.weights[j] = (float)weights[j];
    for (int64_t i = 0; i < count; i++)
        for (int64_t j = others; j < width; j++) side.t[i * width + j] = -INFINITY;
    return side;
}

static float *lay_out_squares(Work *work) {
    const Dense *p = work->problem;
    const int64_t n = p->n, m = p->m, height = padded(n), width = padded(m);
    const int64_t first = 3 * height + (1 + n) * width;
    float *lines = floats(first + 3 * width + (1 + m) * height);
    if (!lines) return NULL;
    work->rows = squares_at(lines, n, m, p->b), work->columns = squares_at(lines + first, m, n, p->a);
    for (int64_t i = 0; i < n; i++) memcpy(work->rows.t + i * width, p->t + i * m, m * sizeof(float));
    /* Sixteen rows at a time, which fill a cache line of the transpose. */
    for (int64_t top = 0; top < n; top += 16)
        for (int64_t j = 0; j < m; j++)
            for (int64_t i = top; i < top + 16 && i < n; i++) work->columns.t[j * height + i] = p->t[i * m + j];
    return lines;
}

/* An error of -1 means that the potentials went out of reach, and t must be formed again. One that
 * is not finite means that float32 cannot serve. */
EXPORTED int lot_solve_dense(Dense *p) {
    Work work = {.problem = p, .steps = &portable_steps};
#ifdef __x86_64__
    work.steps = p->path == AVX512 ? &avx512_steps : p->path == AVX2 ? &avx2_steps : work.steps;
#elif defined(__aarch64__)
    work.steps = p->path == NEON ? &neon_steps : work.steps;
#endif
    float *lines = p->squared ? lay_out_squares(&work) : lay_out_entropy(&work);
    double *numbers = calloc((6 + 3 * MEMORY) * p->m + p->n, sizeof(double));
    int status = lines && numbers ? DONE : NO_MEMORY;
    if (status == DONE) {
        unsigned mode = drop_denormals();
        p->error = INFINITY, p->sweeps = 0;
        iterate(&work, numbers);
        restore_denormals(mode);
    }
    free(lines), free(numbers);
    return status;
}
