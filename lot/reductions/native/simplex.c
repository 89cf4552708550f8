/* Pivots keep the tree strongly feasible (Cunningham, 1976), and flows are whole numbers, so the
 * many ties of a transport problem cannot make them cycle. */
#include "simplex.h"

#include <math.h>
#include <string.h>

#include "system.h"

#define LEAST_BLOCK 24       /* Arcs among which the entering one is the best. */
#define BLOCK_PER_VISIT 1.0  /* Where pivots visit many nodes, a longer search for one pays. */
#define KEPT_PER_POINT 8     /* The room for a matrix's arcs in the list. */
#define RUN 8                /* Of a matrix's entries, which are passed over together. */

typedef double Doubles __attribute__((vector_size(16), aligned(8), may_alias));
typedef int32_t Halves __attribute__((vector_size(16)));
typedef int64_t Truths __attribute__((vector_size(16)));

enum { UNFINISHED = NOT_FINITE + 1 };

static inline double reduced_cost(const double *potentials, Arc arc) {
    return arc.cost - potentials[arc.tail] + potentials[arc.head];
}

static inline int improves(const Simplex *s, Arc arc, double reduced) {
    double terms = fabs(s->potentials[arc.tail]) + fabs(s->potentials[arc.head]);
    return reduced < -s->tolerance - s->rounding * terms;
}

/* From the tree's costs. This also clears the rounding that pivots have gathered. */
static void set_potentials(Simplex *s) {
    const int32_t root = (int32_t)(s->n + s->m);
    s->potentials[root] = 0;
    for (int32_t at = s->next[root]; at != root; at = s->next[at]) {
        const Node *node = s->nodes + at;
        s->potentials[at] = s->potentials[node->parent] + (at < s->n ? node->cost : -node->cost);
    }
}

static inline void join(Simplex *s, int32_t first, int32_t second) {
    s->next[first] = second, s->previous[second] = first;
}

/* Cut off the subtree of `top`, turn it so that `low` is its top, and hang that by `arc`.
 * Each node on the way from `low` up brings the part of its subtree that has not been moved yet. */
static void rehang(Simplex *s, int32_t low, int32_t top, Node arc, double shift) {
    Node *nodes = s->nodes;
    const int32_t total = nodes[top].size, holder = arc.parent;
    int32_t moved = 0, end = low;
    for (int32_t at = low;;) {
        const Node old = nodes[at];
        int32_t last = at;
        s->potentials[at] += shift;
        for (int32_t left = old.size - moved - 1; left; left--) s->potentials[last = s->next[last]] += shift;
        join(s, s->previous[at], s->next[last]);
        if (moved) join(s, end, at);
        nodes[at] = arc, nodes[at].size = total - moved;
        end = last, moved = old.size;
        if (at == top) break;
        arc = old, arc.parent = at, at = old.parent;
    }
    join(s, end, s->next[holder]);
    join(s, holder, low);
}

/* Send mass round the cycle that the arc closes. Returns the number of nodes visited. */
static int64_t pivot(Simplex *s, Arc arc, double reduced) {
    Node *nodes = s->nodes;
    const int32_t n = (int32_t)s->n;
    /* Flow falls on the rows' arcs above the tail, and on the columns' arcs above the head. Of
     * those that empty first, the last on the way round from the apex leaves. */
    int64_t tail_room = INT64_MAX, head_room = INT64_MAX, length = 0;
    int32_t from = arc.tail, to = arc.head, tail_top = -1, head_top = -1;
    for (; from != to; length++)
        if (nodes[from].size < nodes[to].size) {
            if (from < n && nodes[from].flow < tail_room) tail_room = nodes[tail_top = from].flow;
            from = nodes[from].parent;
        } else {
            if (to >= n && nodes[to].flow <= head_room) head_room = nodes[head_top = to].flow;
            to = nodes[to].parent;
        }
    const int32_t apex = from, by_head = head_room <= tail_room, top = by_head ? head_top : tail_top;
    const int64_t flow = by_head ? head_room : tail_room;
    for (int32_t at = arc.tail; flow && at != apex; at = nodes[at].parent)
        nodes[at].flow += at < n ? -flow : flow;
    for (int32_t at = arc.head; flow && at != apex; at = nodes[at].parent)
        nodes[at].flow += at < n ? flow : -flow;

    const int32_t total = nodes[top].size, holder = by_head ? arc.tail : arc.head;
    for (int32_t at = nodes[top].parent; at != apex; at = nodes[at].parent) nodes[at].size -= total;
    for (int32_t at = holder; at != apex; at = nodes[at].parent) nodes[at].size += total;
    Node entering = {holder, total, flow, arc.cost};
    rehang(s, by_head ? arc.head : arc.tail, top, entering, by_head ? -reduced : reduced);
    return total + 2 * length;
}

/* Pivot until no arc of the list improves the tree. */
static int optimize(Simplex *s, const Arc *arcs, int64_t count) {
    double usual_visits = 0;
    int64_t place = 0;
    for (int64_t clean = 0; clean < count;) {
        int64_t stop = place + LEAST_BLOCK + (int64_t)(BLOCK_PER_VISIT * usual_visits), best = -1;
        stop = stop < count ? stop : count;
        double least = -s->tolerance;
        for (int64_t e = place; e < stop; e++) {
            double reduced = reduced_cost(s->potentials, arcs[e]);
            if (reduced < least && improves(s, arcs[e], reduced)) least = reduced, best = e;
        }
        clean = best < 0 ? clean + stop - place : 0;
        s->work += stop - place, place = stop < count ? stop : 0;
        if (best < 0) continue;
        int64_t visits = pivot(s, arcs[best], least);
        usual_visits += (visits - usual_visits) / 32, s->work += visits;
        if (s->work > s->most_work) return UNFINISHED;
    }
    return DONE;
}

/* Whether one of a run of reduced costs is under its row's least so far, or its column's. */
static inline int any_better(const double *costs, const double *columns, const double *least, double u,
                             double own) {
    Halves found = {0};
    for (int k = 0; k < RUN; k += 2) {
        Doubles reduced = *(const Doubles *)(costs + k) + *(const Doubles *)(columns + k) - u;
        found |= (Halves)(reduced < own) | (Halves)(reduced < *(const Doubles *)(least + k));
    }
    return (((Truths)found)[0] | ((Truths)found)[1]) != 0;
}

/* Append each row's and each column's best arc of the matrix, if it improves the tree. Each search
 * starts at a place of its own, so that equal costs do not send all to the same partner. */
static int64_t list_best(Simplex *s, Arc *found, double *least, int32_t *where, int64_t turn) {
    const int64_t n = s->n, m = s->m;
    const double *columns = s->potentials + n;
    int64_t count = 0;
    for (int64_t j = 0; j < m; j++) least[j] = -s->tolerance, where[j] = -1;
    for (int64_t i = 0; i < n; i++) {
        const double *costs = s->matrix + i * m, u = s->potentials[i];
        const int64_t start = (i * 7919 + turn * 104729) % m;
        double own = -s->tolerance;
        int64_t best = -1;
        for (int part = 0; part < 2; part++)
            for (int64_t j = part ? 0 : start, stop = part ? start : m; j < stop;) {
                while (j + RUN <= stop && !any_better(costs + j, columns + j, least + j, u, own)) j += RUN;
                for (int64_t end = j + RUN < stop ? j + RUN : stop; j < end; j++) {
                    double reduced = costs[j] + columns[j] - u;
                    best = reduced < own ? j : best, own = reduced < own ? reduced : own;
                    where[j] = reduced < least[j] ? (int32_t)i : where[j];
                    least[j] = reduced < least[j] ? reduced : least[j];
                }
            }
        if (best < 0) continue;
        found[count] = (Arc){(int32_t)i, (int32_t)(n + best), costs[best]};
        count += improves(s, found[count], own);
    }
    for (int64_t j = 0; j < m; j++) {
        if (where[j] < 0) continue;
        found[count] = (Arc){where[j], (int32_t)(n + j), s->matrix[where[j] * m + j]};
        count += improves(s, found[count], least[j]);
    }
    s->work += n * m;
    return count;
}

/* Most pivots are on a short list of the matrix's arcs, whose older half goes when it is full. */
static int optimize_matrix(Simplex *s) {
    const int64_t points = s->n + s->m, room = KEPT_PER_POINT * points;
    Arc *arcs = malloc((s->count + room) * sizeof(Arc));
    double *least = malloc(s->m * sizeof(double));
    int32_t *where = malloc(s->m * sizeof(int32_t));
    int status = arcs && least && where ? DONE : NO_MEMORY;
    if (status == DONE) memcpy(arcs, s->arcs, s->count * sizeof(Arc));
    for (int64_t kept = 0, turn = 0; status == DONE; turn++) {
        Arc *own = arcs + s->count;
        if (kept + points > room) memmove(own, own + kept - kept / 2, kept / 2 * sizeof(Arc)), kept /= 2;
        int64_t added = list_best(s, own + kept, least, where, turn);
        if (!added && turn) break;
        kept += added;
        status = optimize(s, arcs, s->count + kept);
        set_potentials(s);
    }
    free(arcs), free(least), free(where);
    return status;
}

EXPORTED int lot_simplex(Simplex *s) {
    set_potentials(s);
    int status = s->matrix ? optimize_matrix(s) : optimize(s, s->arcs, s->count);
    set_potentials(s);
    return status;
}
