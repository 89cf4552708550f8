/* Choosing the next v in dense.c: `QuasiNewton` of solvers/sinkhorn/extrapolation.py. */

/* A sweep's v, the next v, the columns' excess mass, and the plan's figures. */
typedef struct {
    double *v, *following, *excess, error, objective;
} Sweep;

/* For each of the last steps, in a ring: the change of v, of the excess, and of the sweep's step
 * back, and the product of the first two. */
typedef struct {
    int64_t m, count;
    double *moves, *excesses, *steps, curvatures[MEMORY];
} Changes;

/* Not fmax, over whose loop GCC 12 for Arm crashes. */
static double larger(double a, double b) { return b > a ? b : a; }

static double dot(const double *x, const double *y, int64_t count) {
    double parts[4] = {0};
    int64_t j = 0;
    for (; j + 4 <= count; j += 4)
        for (int lane = 0; lane < 4; lane++) parts[lane] += x[j + lane] * y[j + lane];
    for (; j < count; j++) parts[0] += x[j] * y[j];
    return parts[0] + parts[1] + parts[2] + parts[3];
}

static void add_times(double *restrict sum, double factor, const double *restrict x, int64_t count) {
    for (int64_t j = 0; j < count; j++) sum[j] += factor * x[j];
}

static void remember(Changes *c, const Sweep *base, const Sweep *sweep, double curvature) {
    const int64_t last = c->count++ % MEMORY, at = last * c->m;
    for (int64_t j = 0; j < c->m; j++) {
        c->moves[at + j] = sweep->v[j] - base->v[j];
        c->excesses[at + j] = sweep->excess[j] - base->excess[j];
        c->steps[at + j] = c->moves[at + j] - sweep->following[j] + base->following[j];
    }
    c->curvatures[last] = curvature;
}

/* The two loops of L-BFGS. They set `v`, and use `slopes` for their own ends. */
static void extrapolate(const Changes *c, const Dense *p, const Sweep *base, double *v, double *slopes) {
    const int64_t m = c->m, last = (c->count - 1) % MEMORY, held = c->count < MEMORY ? c->count : MEMORY;
    double first[MEMORY];
    for (int64_t j = 0; j < m; j++) slopes[j] = -base->excess[j], v[j] = base->following[j] - base->v[j];
    for (int64_t age = 0; age < held; age++) {
        const int64_t e = (last - age + MEMORY) % MEMORY;
        first[e] = dot(c->moves + e * m, slopes, m) / c->curvatures[e];
        add_times(slopes, -first[e], c->excesses + e * m, m);
        add_times(v, -first[e], c->steps + e * m, m);
    }
    double stretch = c->curvatures[last] / dot(c->excesses + last * m, c->steps + last * m, m);
    stretch = stretch > p->max_stretch ? p->max_stretch : stretch > 1 ? stretch : 1;
    for (int64_t j = 0; j < m; j++) v[j] *= stretch;
    for (int64_t age = held - 1; age >= 0; age--) {
        const int64_t e = (last - age + MEMORY) % MEMORY;
        add_times(v, first[e] - dot(c->excesses + e * m, v, m) / c->curvatures[e], c->moves + e * m, m);
    }
    const double limit = p->max_move * (p->sweeps < p->patience ? (double)p->sweeps / p->patience : 1);
    double farthest = limit;
    for (int64_t j = 0; j < m; j++) farthest = larger(farthest, fabs(v[j] += base->v[j] - base->following[j]));
    for (int64_t j = 0; j < m; j++) v[j] = base->following[j] + v[j] * (limit / farthest);
}

/* Where the search stands: the last sweep that was accepted, and what has been tried from it. */
typedef struct {
    Sweep base;
    Changes changes;
    int has_base, is_extrapolated, retreats;
} Ascent;

static int is_better(const Dense *p, const Sweep *sweep, const Sweep *base, double slope, double end_slope) {
    const double gain = sweep->objective - base->objective;
    if (sweep->error < base->error || gain > p->rounding) return 1;
    return gain >= -p->rounding && slope + end_slope > 0;
}

static void retreat(Ascent *a, const Dense *p, Sweep *sweep, double slope) {
    const Sweep *base = &a->base;
    if (++a->retreats > p->retreats || !(0 < slope && slope < INFINITY)) {
        a->changes.count = a->is_extrapolated = 0;
        memcpy(sweep->v, base->following, p->m * sizeof(double));
        return;
    }
    const double shortfall = slope - (sweep->objective - base->objective);
    const double top = shortfall > slope ? slope / (2 * shortfall) : 0.5, share = top > 0.1 ? top : 0.1;
    for (int64_t j = 0; j < p->m; j++) sweep->v[j] = base->v[j] + share * (sweep->v[j] - base->v[j]);
}

/* Sets the sweep's v to the next one to try. */
static void advance(Ascent *a, const Dense *p, Sweep *sweep) {
    if (a->has_base) {
        double slope = 0, end_slope = 0;
        for (int64_t j = 0; j < p->m; j++) {
            const double move = sweep->v[j] - a->base.v[j];
            slope -= a->base.excess[j] * move, end_slope -= sweep->excess[j] * move;
        }
        if (a->is_extrapolated && !is_better(p, sweep, &a->base, slope, end_slope)) {
            retreat(a, p, sweep, slope);
            return;
        }
        if (slope > end_slope) remember(&a->changes, &a->base, sweep, slope - end_slope);
    }
    const Sweep spare = a->base;
    a->base = *sweep, *sweep = spare;
    a->has_base = 1, a->retreats = 0, a->is_extrapolated = a->changes.count > 0;
    if (a->is_extrapolated) extrapolate(&a->changes, p, &a->base, sweep->v, sweep->excess);
    else memcpy(sweep->v, a->base.following, p->m * sizeof(double));
}
