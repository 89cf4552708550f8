/* The inner loops of dense.c. This is included after tile.h, and STEPS names its result. */

#include "dense.h"

#define SWEPT_ROWS 4 /* They share each load of the weights, and each store of the sums. */
#define NEWTON_STEPS 64 /* From a start with every pair active, each step drops about half. */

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
    const float power = (float)(1 / (1 + kept->problem->row_ratio));
    float masses[SWEPT_ROWS];
    for (int64_t v = 0; v < count; v++)
        UNROLLED for (int r = 0; r < rows; r++) dots[r] += k[r * count + v] * weights[v];
    UNROLLED for (int r = 0; r < rows; r++) {
        kept->dots[top + r] = total(dots[r]);
        masses[r] = kept->dues[top + r] / (power < 1 ? powf(kept->dots[top + r], power) : kept->dots[top + r]);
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

/* Sets each row's potential so that its mean H is 1. That mean is convex in the potential and made
 * of straight pieces, so Newton's method ends after a few steps. */
static void balance(const Squares *side, const float *others, float accuracy) {
    const int64_t count = side->width / LANES;
    const Floats *other = (const Floats *)others, *weights = (Floats *)side->weights, zero = spread(0);
    for (int64_t i = 0; i < side->count; i++) {
        const Floats *row = (Floats *)(side->t + i * side->width);
        float own = side->own[i];
        for (int step = 0; step < NEWTON_STEPS; step++) {
            Floats sums = zero, squares = zero, actives = zero, peak = spread(-INFINITY);
            for (int64_t v = 0; v < count; v++) {
                const Floats slack = row[v] + other[v] + own, density = greater(slack, zero);
                const Floats mass = density * weights[v];
                sums += mass, squares += mass * density, peak = greater(peak, slack);
                actives += (Floats)((slack > zero) & (Integers)weights[v]);
            }
            const float sum = total(sums), active = total(actives), before = own;
            if (!step) side->sums[i] = sum, side->squares[i] = total(squares);
            if (active > 0) {
                own += (1 - sum) / active;
            } else {
                float largest = -INFINITY;
                for (int lane = 0; lane < LANES; lane++) largest = peak[lane] > largest ? peak[lane] : largest;
                own += 1 - largest;
            }
            if (fabsf(sum - 1) <= accuracy || own == before) break;
        }
        side->own[i] = own;
    }
}

const Steps STEPS = {keep, sweep, balance};
