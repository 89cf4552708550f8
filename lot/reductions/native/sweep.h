/* The inner loops of dense.c. This is included after tile.h, and STEPS names its result. */

#include "dense.h"

#define SWEPT_ROWS 4 /* They share each load of the weights, and each store of the sums. */

static void keep(const Kept *kept) {
    const int64_t m = kept->problem->m, count = kept->width / LANES;
    Floats *peaks = (Floats *)kept->peaks, *g = (Floats *)kept->g;
    for (int64_t v = 0; v < count; v++) peaks[v] = spread(-INFINITY);
    for (int64_t i = 0; i < kept->problem->n; i++) {
        float *numbers = kept->k + i * kept->width, largest = -INFINITY;
        memcpy(numbers, kept->problem->t + i * m, m * sizeof(float));
        for (int64_t j = m; j < kept->width; j++) numbers[j] = -INFINITY;
        Floats *row = (Floats *)numbers, peak = spread(-INFINITY);
        for (int64_t v = 0; v < count; v++) peak = greater(peak, row[v] += g[v]);
        for (int lane = 0; lane < LANES; lane++) largest = peak[lane] > largest ? peak[lane] : largest;
        kept->f[i] = -largest;
        for (int64_t v = 0; v < count; v++) {
            peaks[v] = greater(peaks[v], row[v] - largest);
            row[v] = power_of_two(greater(spread(FLOOR), row[v] - largest));
        }
    }
}

INLINE void sweep_rows(const Kept *kept, int64_t top, const int rows) {
    const int64_t count = kept->width / LANES;
    const Floats *k = (Floats *)(kept->k + top * kept->width), *weights = (Floats *)kept->weights;
    Floats dots[SWEPT_ROWS] = {{0}}, *sums = (Floats *)kept->sums;
    float masses[SWEPT_ROWS];
    for (int64_t v = 0; v < count; v++)
        UNROLLED for (int r = 0; r < rows; r++) dots[r] += k[r * count + v] * weights[v];
    UNROLLED for (int r = 0; r < rows; r++) {
        kept->dots[top + r] = total(dots[r]);
        masses[r] = (float)kept->problem->a[top + r] / kept->dots[top + r];
    }
    for (int64_t v = 0; v < count; v++) {
        Floats sum = sums[v];
        UNROLLED for (int r = 0; r < rows; r++) sum += k[r * count + v] * masses[r];
        sums[v] = sum;
    }
}

static void sweep(const Kept *kept) {
    int64_t top = 0;
    memset(kept->sums, 0, kept->width * sizeof(float));
    for (; top + SWEPT_ROWS <= kept->problem->n; top += SWEPT_ROWS) sweep_rows(kept, top, SWEPT_ROWS);
    for (; top < kept->problem->n; top++) sweep_rows(kept, top, 1);
}

const Steps STEPS = {keep, sweep};
