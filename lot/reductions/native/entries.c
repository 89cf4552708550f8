/* The product of a list of matrix entries with a vector. */
#include "pass.h"

EXPORTED void lot_multiply(int64_t count, const int32_t *rows, const int32_t *columns,
                           const float *values, const double *vector, double *result) {
    for (int64_t e = 0; e < count; e++) result[rows[e]] += values[e] * vector[columns[e]];
}
