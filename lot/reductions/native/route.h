/* A pass in which each row meets only the cells that its route draws. This is part of tile.h.
 *
 * The loop is turned round, as in an inverted index: each cell gathers the rows that want it, so
 * that tiles stay full. */

/* Queues the rows from `start` to before `stop` at those cells of a panel that they draw. */
INLINE void queue_up(const Columns *columns, Task *task, int64_t start, int64_t stop, int64_t panel,
                     int64_t counts[WIDTH], const int product) {
    const Pass *route = columns->pass->route;
    const float compensation = columns->pass->compensated ? -1.0f : 0.0f;
    for (int64_t top = start; top < stop; top += ROWS) {
        Row rows[ROWS];
        const float *left[ROWS];
        EACH_ROW {
            int64_t i = top + r < stop ? top + r : top;
            rows[r].term = (float)(route->row_terms[i] * route->unit);
            left[r] = route->left + i * route->d;
        }
        Floats t[ROWS][VECTORS];
        const Floats *keys = slacks(columns->cells, rows, left, panel, product, t) + KEYS * VECTORS;
        uint64_t chosen[ROWS] = {0};
        float shifts[ROWS][WIDTH];
        EACH_ROW EACH_VECTOR {
            Floats bits = lesser(spread(0), greater(spread(FLOOR), t[r][v]));
            uint32_t key = route->row_keys[top + r < stop ? top + r : top];
            chosen[r] |= drawn(rough_power_of_two(bits) * SURE, keys[v], key) << (v * LANES);
            bits *= compensation;
            memcpy(shifts[r] + v * LANES, &bits, sizeof bits);
        }
        for (int r = 0; r < ROWS && top + r < stop; r++)
            for (uint64_t lanes = chosen[r]; lanes; lanes &= lanes - 1) {
                int lane = __builtin_ctzll(lanes);
                Visit visit = {(int32_t)(top + r), shifts[r][lane]};
                task->queues[lane * QUEUE + counts[lane]++] = visit;
            }
    }
}

static void meet_along_route(const Columns *columns, Task *task, Meeting *meeting) {
    const Pass *p = columns->pass;
    for (int64_t start = task->start; start < task->stop; start += CHUNK) {
        int64_t stop = start + CHUNK < task->stop ? start + CHUNK : task->stop;
        for (int64_t panel = 0; panel < columns->cells->panels; panel++) {
            int64_t counts[WIDTH] = {0};
            if (p->route->form == PRODUCT)
                queue_up(columns, task, start, stop, panel, counts, 1);
            else
                queue_up(columns, task, start, stop, panel, counts, 0);
            for (int64_t lane = 0; lane < WIDTH && panel * WIDTH + lane < p->route->m; lane++) {
                const int64_t *span = p->cell_starts + panel * WIDTH + lane;
                for (int64_t done = 0; done < counts[lane]; done += ROWS)
                    meeting(columns, task, task->queues + lane * QUEUE + done, counts[lane] - done,
                            span[0] / WIDTH, span[1] / WIDTH);
            }
        }
    }
}
