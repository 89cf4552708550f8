/* Sinkhorn's algorithm on a matrix that fits in cache, where calls from Python would take most of
 * the time. It is `SinkhornLoop.iterate` of solvers/sinkhorn/loop.py, which explains the settings.
 * `Dense` in __init__.py mirrors this structure. */
#ifndef LOT_DENSE_H
#define LOT_DENSE_H

#include "pass.h"

#define MEMORY 8

typedef struct {
    int64_t n, m, path, most_sweeps, patience, retreats;
    int64_t squared; /* Whether the regularizer is L2, which must be balanced, and not entropy. */
    double tol, seconds, drift, max_stretch, max_move, rounding, progress;
    double reach; /* The solve ends if a potential moves further, as t then lacks the digits. */
    double row_ratio, column_ratio; /* Epsilon over that side's penalty; 0 if it has none. */
    const float *t; /* (n, m): the slack over epsilon, to base 2; for L2, over twice epsilon. */
    const double *a, *b;
    const double *row_logs, *column_logs; /* Of the mass that each point asks for, over its weight. */
    /* The best sweep: the potentials' changes in epsilons, the columns' excess mass, the error. */
    double *u, *v, *excess;
    double *history; /* (most_sweeps, 2): each sweep's error, and its objective less t's rewards. */
    double error;
    int64_t sweeps; /* The rows of `history` that were written. */
} Dense;

/* k_ij = 2^(t_ij + f_i + g_j), in rows of `width` numbers, with the f that makes each peak at 1. */
typedef struct {
    const Dense *problem;
    int64_t width;
    float *k, *f, *g;
    float *peaks;                 /* Each column's largest exponent. */
    float *weights, *dots, *sums; /* A sweep sets dots = k weights, and sums = (a / dots) k. */
    float *dues;                  /* They are that a. Under a penalty, dots has a smaller power. */
} Kept;

/* One side under L2, with its slacks in `count` rows of `width` numbers. */
typedef struct {
    int64_t count, width;
    float *t, *own, *weights; /* The weights are the other side's. */
    float *sums, *squares;    /* Each row's mean H and mean H^2, before it was balanced. */
} Squares;

typedef struct {
    void (*keep)(const Kept *), (*sweep)(const Kept *);
    void (*balance)(const Squares *, const float *others, float accuracy);
} Steps;

extern const Steps portable_steps, avx2_steps, avx512_steps, neon_steps;

#endif
