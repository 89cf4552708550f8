/* One pass over the n x m matrix t_ij = unit (left_i . right_j + row_term_i + column_term_j).
 * In the other forms, minus the distance between the two points takes the place of their product.
 * `Pass` in __init__.py mirrors this structure, and INTERFACE changes whenever either does. */
#ifndef LOT_PASS_H
#define LOT_PASS_H

#include <stdint.h>

#define INTERFACE 6
#define EXPORTED __attribute__((visibility("default")))
#define ROWS 6          /* With a panel's vectors, these fill three quarters of the registers. */
#define MOST_VALUES 128 /* Their running sums then stay in the first cache. */
#define FLOOR -89.0f    /* Below 2^FLOOR a weighted density could be denormal. */
#define CEILING 99.5f   /* Above 2^CEILING a sum could overflow. */
#define UNLIKELY 0.01f  /* A pair with a better chance to be listed is never skipped. */
#define SURE 0x1p31f    /* The random numbers that keys make are below this. */
#define CHUNK 4096      /* Rows that stay cached while they visit all their cells. */
#define QUEUE (CHUNK + 8) /* A cell's places for them. A power of two would crowd a cache's sets. */

enum Rule { EXPONENTIAL, RECTIFIED, LARGEST, TOP }; /* H = 2^t; H = max(t, 0); two searches. */
enum Form { PRODUCT, CITYBLOCK, EUCLIDEAN };
enum Path { PORTABLE, AVX2, AVX512, NEON };

/* The signature of OpenMP's GOMP_parallel, which calls work(data) on each thread. */
typedef void (*Team)(void (*work)(void *), void *data, unsigned threads, unsigned flags);

/* With no team, it starts threads of its own. */
void run_together(Team team, int64_t threads, void (*work)(void *), void *data);

/* Arrays are contiguous. What is NULL is not wanted, and results are added to what is there. */
typedef struct Pass {
    int64_t n, m, d, form, k, rule, path, threads;
    double unit, seconds;
    double negligible; /* An H below this share of its row's and column's sums so far is skipped. */
    Team team;
    const float *left, *right, *row_terms, *column_terms;
    const float *row_weights, *column_weights, *values; /* a (n), b (m) and (m, k). */
    double *row_sums, *column_sums, *value_sums;        /* Of b H, of a H and of b H values. */
    double *details;                                    /* (n, 3): of b H t, b H^2 and b [H > 0]. */

    float *best;    /* (n, k): each row's largest t, in falling order, */
    int64_t *where; /* and their columns, counted from `first_column`. */
    int64_t first_row, first_column;

    /* A pair is listed with the chance min(1, H (row_rate + column_rate)). */
    const float *row_rates, *column_rates;
    const uint32_t *row_keys, *column_keys; /* Odd. Their product is the pair's random number. */
    int64_t room, listed;                   /* The list has `room` places for each row. */
    int32_t *listed_rows, *listed_columns;
    float *listed_densities;

    /* With a route, a row meets only some cells of columns. The route has the same rows, a column
     * for each cell, and keys. Its 2^t is the chance of a visit. */
    const struct Pass *route;
    const int64_t *cell_starts; /* (cells + 1). Each is a multiple of the widest panel. */
    int64_t compensated;        /* Whether a visit's H is divided by its chance. */
} Pass;

/* The columns in panels. A panel is `d` lines of coordinates, then these lines, then k of values. */
enum Line { TERMS, WEIGHTS, RATES, KEYS, LINES };

typedef struct Columns {
    const Pass *pass;
    int64_t panels, panel_size, panels_at_once;
    float *packed;
    float *floors; /* For each panel, the t below which its columns' sums do not change. */
    const struct Columns *cells; /* Those of the route. */
} Columns;

typedef struct {
    int32_t row;
    float shift; /* Added to the row's t. */
} Visit;

/* Some rows against all columns. */
typedef struct {
    int64_t start, stop;
    float *column_sums;
    int64_t listed; /* From the place start * room on. */
    Visit *queues;  /* With a route: one for each cell of a panel. */
} Task;

void run_portable(const Columns *, Task *);
void run_avx2(const Columns *, Task *);
void run_avx512(const Columns *, Task *);
void run_neon(const Columns *, Task *);

#endif
