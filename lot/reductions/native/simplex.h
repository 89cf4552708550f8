/* The network simplex for transport between n rows and m columns, on a list of arcs.
 *
 * Nodes are the rows, then the columns, then a root. An arc goes from a row or the root to a column
 * or the root. The basis is a spanning tree, and holds its arcs' costs and flows itself, so the list
 * may change freely between calls. `Simplex` in simplex.py mirrors these structures. */
#ifndef LOT_SIMPLEX_H
#define LOT_SIMPLEX_H

#include "pass.h"

/* A node with the arc to its parent, which points up from a row and down to a column. */
typedef struct {
    int32_t parent, size; /* Of its subtree. */
    int64_t flow;
    double cost;
} Node;

typedef struct {
    int32_t tail, head;
    double cost;
} Arc;

typedef struct {
    int64_t n, m, count;
    int64_t most_work, work; /* In nodes and arcs that were visited. */
    double tolerance;        /* Of a reduced cost, which also has `rounding` times its terms. */
    double rounding;
    Node *nodes;
    int32_t *next, *previous; /* A ring through the nodes, in which every subtree is one stretch. */
    double *potentials;       /* u of a row, and -v of a column. */
    const Arc *arcs;
    const double *matrix; /* If it is not NULL, all (n, m) pairs are arcs too. */
} Simplex;

#endif
