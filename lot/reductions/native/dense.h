/* Sinkhorn's algorithm on a matrix that fits in cache, where calls from Python would take most of
 * the time. It is `SinkhornLoop.iterate` of solvers/sinkhorn/loop.py, which explains the settings.
 * `Dense` in __init__.py mirrors this structure. */
#ifndef LOT_DENSE_H
#define LOT_DENSE_H

#include "pass.h"

#define MEMORY 8

typedef struct {
    int64_t n, m, path, most_sweeps, patience;
    double tol, seconds, drift, ridge, setback, worst_setback, progress;
    double reach; /* The solve ends if a potential moves further, as t then lacks the digits. */
    const float *t; /* (n, m): the slack over epsilon, to base 2. */
    const double *a, *b;
    /* The best sweep: the potentials' changes in epsilons, the columns' excess mass, the error. */
    double *u, *v, *excess;
    double *history; /* (most_sweeps, 2): each sweep's error, and the objective's gain in epsilons. */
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
} Kept;

typedef struct {
    void (*keep)(const Kept *), (*sweep)(const Kept *);
} Steps;

extern const Steps portable_steps, avx2_steps, avx512_steps, neon_steps;

#endif
