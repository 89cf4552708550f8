/* The inner loops, written once for every instruction set. The file that includes this defines
 * LANES, VECTORS and RUN, the type Floats, and greater(), lesser(), lanes_above(), root(), scaled()
 * and converted(), which gives the values of integers that come as the bits of a Floats.
 *
 * A tile is ROWS rows against a panel of columns. Its slack is formed in registers, and turned into
 * densities and summed while it is still there. */

#include <math.h>
#include <string.h>

#define NOISY -1 /* In place of the rule EXPONENTIAL, for the plain sums of visits that are drawn. */
#define WIDTH (LANES * VECTORS)
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
#define EACH_ROW UNROLLED for (int r = 0; r < ROWS; r++)
#define EACH_VECTOR UNROLLED for (int v = 0; v < VECTORS; v++)

typedef float Quad __attribute__((vector_size(16)));
typedef int32_t Integers __attribute__((vector_size(sizeof(Floats))));
typedef uint32_t Bits __attribute__((vector_size(sizeof(Floats))));

/* What one row has gathered from the panels so far. */
typedef struct {
    Floats sum, details[3], largest;
    Floats *values;
    int64_t index;
    float term, weight, floor, rate;
    uint32_t key;
} Row;

INLINE Floats spread(float number) { return number - (Floats){0}; }

INLINE float total(Floats parts) {
    Quad quads[LANES / 4];
    memcpy(quads, &parts, sizeof parts);
    UNROLLED for (int q = 1; q < LANES / 4; q++) quads[0] += quads[q];
    return (quads[0][0] + quads[0][1]) + (quads[0][2] + quads[0][3]);
}

/* 2^t to one part in 10^7: a minimax polynomial of t's distance from the nearest integer. */
INLINE Floats power_of_two(Floats t) {
    const float rounder = 12582912.0f; /* Adding 1.5 * 2^23 drops the fraction. */
    Floats shifted = t + rounder, whole = shifted - rounder, f = t - whole;
    Floats p = ((0.00132647273f * f + 0.00967151277f) * f + 0.0555073374f) * f + 0.240222421f;
    return scaled((p * f + 0.693146978f) * f + 1.0f, whole, shifted);
}

/* 2^t to one part in 10^4, for sums that are far noisier than that. */
INLINE Floats rough_power_of_two(Floats t) {
#ifdef HAS_FRACTION
    Floats f = fraction(t), whole = t, shifted = t;
    Floats p = ((0.0780245227f * f + 0.226067155f) * f + 0.695833541f) * f + 0.999925219f;
#else
    const float rounder = 12582912.0f;
    Floats shifted = greater(spread(FLOOR), t) + rounder, whole = shifted - rounder;
    Floats f = greater(spread(FLOOR), t) - whole;
    Floats p = ((0.0551716691f * f + 0.242611122f) * f + 0.693260985f) * f + 0.999928074f;
#endif
    return scaled(p, whole, shifted);
}

/* The floor of the logarithm to the base 2, without a call that would empty the registers. */
INLINE float exponent(float positive) {
    int32_t bits;
    memcpy(&bits, &positive, sizeof bits);
    return (float)((bits >> 23) - 127);
}

INLINE void list(const Pass *p, Task *task, int64_t row, int64_t column, float density) {
    if (column >= p->m || task->listed == (task->stop - task->start) * p->room) return;
    int64_t place = task->start * p->room + task->listed++;
    p->listed_rows[place] = (int32_t)(p->first_row + row);
    p->listed_columns[place] = (int32_t)(p->first_column + column);
    p->listed_densities[place] = density;
}

/* The lanes whose chance, in units of 1 / SURE, beats the number that their key and the row's make. */
INLINE uint64_t drawn(Floats chance, Floats keys, uint32_t row_key) {
    return lanes_above(chance, converted((Floats)((Bits)keys * row_key & INT32_MAX)));
}

INLINE void sample(const Pass *p, Task *task, const Row *row, int64_t column, const Floats *lines,
                   const Floats h[VECTORS]) {
    uint64_t chosen = 0;
    EACH_VECTOR {
        Floats chance = h[v] * (lines[RATES * VECTORS + v] + row->rate);
        chosen |= drawn(chance, lines[KEYS * VECTORS + v], row->key) << (v * LANES);
    }
    if (!chosen) return;
    float densities[WIDTH];
    EACH_VECTOR memcpy(densities + v * LANES, &h[v], sizeof(Floats));
    for (; chosen; chosen &= chosen - 1) {
        int lane = __builtin_ctzll(chosen);
        list(p, task, row->index, column + lane, densities[lane]);
    }
}

/* The same chances for fewer operations: the pairs of a lane share one random number, and lie end
 * to end along it. A route's visits are random anyway, so no caller depends on the pairs' own. */
INLINE void sample_by_lanes(const Pass *p, Task *task, const Row *row, int64_t column,
                            const Floats *lines, const Floats h[VECTORS]) {
    const Floats *rates = lines + RATES * VECTORS, keys = lines[KEYS * VECTORS];
    Floats together = h[0] * (rates[0] + row->rate);
    EACH_VECTOR if (v) together += h[v] * (rates[v] + row->rate);
    uint64_t chosen = drawn(together, keys, row->key);
    if (!chosen) return;
    float densities[WIDTH];
    EACH_VECTOR memcpy(densities + v * LANES, &h[v], sizeof(Floats));
    for (; chosen; chosen &= chosen - 1) {
        int lane = __builtin_ctzll(chosen);
        float left = (float)(((Bits)lines[KEYS * VECTORS])[lane] * row->key & INT32_MAX);
        for (int place = lane; place < WIDTH; place += LANES) {
            float chance = densities[place] * (rates[place / LANES][lane] + row->rate);
            if (chance < SURE && (left -= chance) >= 0) continue;
            list(p, task, row->index, column + place, densities[place]);
            if (left < 0) left += SURE;
        }
    }
}

INLINE void add_up(const Pass *p, Task *task, Row *row, int64_t column, const Floats *lines,
                   const Floats t[VECTORS], const int rule, const int plain) {
    const Floats *weights = lines + WEIGHTS * VECTORS;
    Floats h[VECTORS], sum = row->sum;
    EACH_VECTOR {
        h[v] = rule == RECTIFIED ? lesser(spread(1e15f), greater(spread(0), t[v]))
               : rule == NOISY   ? rough_power_of_two(lesser(spread(CEILING), t[v]))
                                 : power_of_two(lesser(spread(CEILING), greater(spread(FLOOR), t[v])));
        sum += h[v] * weights[v];
    }
    row->sum = sum;
    if (task->column_sums) EACH_VECTOR((Floats *)(task->column_sums + column))[v] += h[v] * row->weight;
    if (p->room && rule == NOISY)
        sample_by_lanes(p, task, row, column, lines, h);
    else if (p->room)
        sample(p, task, row, column, lines, h);
    if (plain) return;
    Floats masses[VECTORS];
    EACH_VECTOR masses[v] = h[v] * weights[v];
    if (p->details) EACH_VECTOR {
        row->details[0] += masses[v] * greater(spread(FLOOR), t[v]);
        Floats bounded = lesser(spread(1e15f), h[v]);
        row->details[1] += bounded * weights[v] * bounded;
        row->details[2] += (Floats)((Integers)weights[v] & (h[v] > 0));
    }
    for (int64_t c = 0; c < p->k; c++) {
        Floats part = row->values[c];
        EACH_VECTOR part += masses[v] * lines[(LINES + c) * VECTORS + v];
        row->values[c] = part;
    }
}

static void rank(const Pass *p, Row *row, int64_t column, const float *t, uint64_t chosen) {
    float *best = p->best + row->index * p->k;
    int64_t *where = p->where + row->index * p->k;
    for (; chosen; chosen &= chosen - 1) {
        int64_t lane = __builtin_ctzll(chosen), place = p->k - 1;
        if (!(t[lane] > best[place]) || column + lane >= p->m) continue;
        for (; place && t[lane] > best[place - 1]; place--) {
            best[place] = best[place - 1];
            where[place] = where[place - 1];
        }
        best[place] = t[lane];
        where[place] = p->first_column + column + lane;
    }
    row->floor = best[p->k - 1];
}

INLINE void search(const Pass *p, Row *row, int64_t column, const Floats t[VECTORS]) {
    uint64_t chosen = 0;
    float found[WIDTH];
    EACH_VECTOR {
        chosen |= (uint64_t)lanes_above(t[v], spread(row->floor)) << (v * LANES);
        memcpy(found + v * LANES, &t[v], sizeof(Floats));
    }
    rank(p, row, column, found, chosen);
}

/* From differences, which lose no digits between near points as a product would. */
INLINE void distances(const Pass *p, const Floats *line, const float *left[ROWS],
                      Floats t[ROWS][VECTORS]) {
    EACH_ROW EACH_VECTOR t[r][v] = spread(0);
    if (p->form == CITYBLOCK) {
        for (int64_t c = 0; c < p->d; c++, line += VECTORS)
            EACH_ROW EACH_VECTOR t[r][v] += (Floats)((Integers)(line[v] - left[r][c]) & INT32_MAX);
        return;
    }
    for (int64_t c = 0; c < p->d; c++, line += VECTORS)
        EACH_ROW EACH_VECTOR {
            Floats gap = line[v] - left[r][c];
            t[r][v] += gap * gap;
        }
    EACH_ROW EACH_VECTOR t[r][v] = root(t[r][v]);
}

/* Fills t, and returns the panel's lines that follow its coordinates. */
INLINE const Floats *slacks(const Columns *columns, const Row rows[ROWS], const float *left[ROWS],
                            int64_t panel, const int product, Floats t[ROWS][VECTORS]) {
    const Pass *p = columns->pass;
    const Floats *line = (const Floats *)(columns->packed + panel * columns->panel_size);
    const Floats *lines = line + p->d * VECTORS;
    if (product) {
        EACH_ROW EACH_VECTOR t[r][v] = lines[TERMS * VECTORS + v] + rows[r].term;
        for (int64_t c = 0; line < lines; c++, line += VECTORS)
            EACH_ROW EACH_VECTOR t[r][v] += line[v] * left[r][c];
    } else {
        distances(p, line, left, t);
        const float unit = (float)p->unit;
        EACH_ROW EACH_VECTOR t[r][v] = lines[TERMS * VECTORS + v] + rows[r].term - t[r][v] * unit;
    }
    return lines;
}

INLINE void tile(const Columns *columns, Task *task, Row rows[ROWS], const float *left[ROWS],
                 int64_t panel, const int rule, const int plain, const int product) {
    const Pass *p = columns->pass;
    Floats t[ROWS][VECTORS];
    const Floats *lines = slacks(columns, rows, left, panel, product, t);
    float column_floor = columns->floors[panel];
    EACH_ROW {
        Row *row = rows + r;
        Floats peak = t[r][0];
        EACH_VECTOR peak = v ? greater(peak, t[r][v]) : peak;
        if (rule == LARGEST) {
            row->largest = greater(row->largest, peak);
            continue;
        }
        float floor = row->floor < column_floor ? row->floor : column_floor;
        if (!lanes_above(peak, spread(floor)) || row->index >= task->stop) continue;
        if (rule == TOP)
            search(p, row, panel * WIDTH, t[r]);
        else
            add_up(p, task, row, panel * WIDTH, lines, t[r], rule, plain);
    }
}

INLINE void open_row(const Pass *p, Row *row, int64_t i, const int rule) {
    row->sum = row->details[0] = row->details[1] = row->details[2] = spread(0);
    row->term = (float)(p->row_terms[i] * p->unit);
    row->weight = p->column_sums ? p->row_weights[i] : 0;
    row->rate = p->room ? p->row_rates[i] * SURE : 0;
    row->key = p->room ? p->row_keys[i] : 0;
    row->largest = spread(-INFINITY);
    row->floor = rule == TOP ? p->best[(i + 1) * p->k - 1] : 0;
    if (rule == EXPONENTIAL || rule == NOISY) {
        float least = (float)(p->row_sums[i] * p->negligible);
        if (least * row->rate > UNLIKELY * SURE) least = UNLIKELY * SURE / row->rate;
        row->floor = exponent(least) > FLOOR ? exponent(least) : FLOOR;
    }
    if (p->value_sums) memset(row->values, 0, p->k * sizeof(Floats));
}

INLINE void close_row(const Pass *p, const Row *row, int64_t i, const int rule) {
    for (int lane = 0; rule == LARGEST && lane < LANES; lane++)
        p->best[i] = row->largest[lane] > p->best[i] ? row->largest[lane] : p->best[i];
    if (rule == LARGEST || rule == TOP) return;
    p->row_sums[i] += total(row->sum);
    for (int c = 0; p->details && c < 3; c++) p->details[3 * i + c] += total(row->details[c]);
    for (int64_t c = 0; c < p->k; c++) p->value_sums[i * p->k + c] += total(row->values[c]);
}

/* Up to ROWS rows against the panels from `first` to before `last`. */
INLINE void meet(const Columns *columns, Task *task, const Visit *visits, int64_t count,
                 int64_t first, int64_t last, const int rule, const int plain) {
    const Pass *p = columns->pass;
    Floats values[ROWS][MOST_VALUES];
    Row rows[ROWS];
    const float *left[ROWS];
    for (int r = 0; r < ROWS; r++) {
        Visit visit = visits[r < count ? r : 0];
        rows[r].index = r < count ? visit.row : task->stop;
        rows[r].values = values[r], left[r] = p->left + visit.row * p->d;
        open_row(p, rows + r, visit.row, rule);
        if (rule != LARGEST && rule != TOP) rows[r].term += visit.shift;
    }
    if (p->form == PRODUCT)
        for (int64_t panel = first; panel < last; panel++)
            tile(columns, task, rows, left, panel, rule, plain, 1);
    else
        for (int64_t panel = first; panel < last; panel++)
            tile(columns, task, rows, left, panel, rule, plain, 0);
    for (int r = 0; r < ROWS && r < count; r++) close_row(p, rows + r, visits[r].row, rule);
}

/* `rule` and `plain` are constants, so that each kind of pass gets loops of its own. */
typedef void Meeting(const Columns *, Task *, const Visit *, int64_t, int64_t, int64_t);
#define MEETING(name, rule, plain)                                                              \
    static void name(const Columns *columns, Task *task, const Visit *visits, int64_t count,    \
                     int64_t first, int64_t last) {                                             \
        meet(columns, task, visits, count, first, last, rule, plain);                           \
    }
MEETING(find_largest, LARGEST, 1)
MEETING(find_top, TOP, 1)
MEETING(sum_rectified, RECTIFIED, 0)
MEETING(sum_plainly, EXPONENTIAL, 1)
MEETING(sum_noisily, NOISY, 1)
MEETING(sum_in_detail, EXPONENTIAL, 0)

static void meet_all(const Columns *columns, Task *task, Meeting *meeting) {
    for (int64_t first = 0; first < columns->panels; first += columns->panels_at_once) {
        int64_t last = first + columns->panels_at_once;
        last = last < columns->panels ? last : columns->panels;
        for (int64_t top = task->start; top < task->stop; top += ROWS) {
            Visit visits[ROWS];
            EACH_ROW visits[r] = (Visit){(int32_t)(top + r), 0};
            meeting(columns, task, visits, task->stop - top, first, last);
        }
    }
}

#include "route.h"

void RUN(const Columns *columns, Task *task) {
    const Pass *p = columns->pass;
    Meeting *meeting = p->rule == LARGEST     ? find_largest
                       : p->rule == TOP       ? find_top
                       : p->rule == RECTIFIED ? sum_rectified
                       : p->details || p->k   ? sum_in_detail
                       : p->compensated       ? sum_noisily
                                              : sum_plainly;
    (p->route ? meet_along_route : meet_all)(columns, task, meeting);
}
