/* The product of a list of matrix entries with a vector. */
#include <stdatomic.h>

#include "pass.h"

typedef struct {
    int64_t count, parts, length;
    const int32_t *rows, *columns;
    const float *values;
    const double *vector;
    double *results;
    atomic_llong next;
} Product;

static void multiply(void *data) {
    Product *job = data;
    const Product p = {job->count, job->parts, job->length, job->rows, job->columns,
                       job->values, job->vector, job->results, 0};
    for (int64_t part; (part = atomic_fetch_add(&job->next, 1)) < p.parts;) {
        double *result = p.results + part * p.length;
        int64_t stop = p.count * (part + 1) / p.parts;
        for (int64_t e = p.count * part / p.parts; e < stop; e++)
            result[p.rows[e]] += p.values[e] * p.vector[p.columns[e]];
    }
}

/* Each of the list's `parts` has a thread, and adds to its own row of the (parts, length) results. */
EXPORTED void lot_multiply(int64_t count, int64_t parts, int64_t length, const int32_t *rows,
                           const int32_t *columns, const float *values, const double *vector,
                           double *results, Team team) {
    Product job = {count, parts, length, rows, columns, values, vector, results, 0};
    run_together(team, parts, multiply, &job);
}
