/* A whole pass: pack the columns, share the rows among threads, and gather what they found. */
#include "pass.h"

#include <math.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "system.h"

#define CACHED_NUMBERS 49152 /* Of panels: a task's rows all meet these while they are cached. */
#define MOST_COLUMNS 4096    /* At once, after which a row's floor is raised. */
#define TASKS 32             /* Enough to keep threads level. It is fixed, so that sums are too. */
#define TALLEST_TASK 384
#define LEAST_WORK (1 << 21) /* Multiply-adds that pay for a task of their own. */

static const int64_t WIDTHS[] = {8, 16, 64, 16};

typedef struct {
    Columns columns;
    Task *tasks;
    int64_t count, width;
    double deadline;
    atomic_llong next;
    atomic_int not_finite;
} Job;

static int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
static int64_t most(int64_t a, int64_t b) { return a > b ? a : b; }

static void together(Job *job, void (*work)(void *)) {
    const Pass *p = job->columns.pass;
    atomic_store(&job->next, 0);
    run_together(p->team, job->count < 2 ? 1 : p->threads, work, job);
}

static void pack_panel(Job *job, int64_t panel) {
    const Pass *p = job->columns.pass;
    const int64_t width = job->width, first = panel * width, count = least(width, p->m - first);
    const float unit = (float)p->unit, factor = p->form == PRODUCT ? unit : 1;
    float *line = job->columns.packed + panel * job->columns.panel_size, *lines = line + p->d * width;
    if (count < width || !p->room) {
        float *from = count < width ? line : lines;
        memset(from, 0, (line + job->columns.panel_size - from) * sizeof(float));
    }
    double negligible = INFINITY;
    for (int64_t lane = 0, j = first; lane < count; lane++, j++) {
        for (int64_t c = 0; c < p->d; c++) line[c * width + lane] = p->right[j * p->d + c] * factor;
        for (int64_t c = 0; p->values && c < p->k; c++)
            lines[(LINES + c) * width + lane] = p->values[j * p->k + c];
        lines[TERMS * width + lane] = p->column_terms[j] * unit;
        lines[WEIGHTS * width + lane] = p->column_weights ? p->column_weights[j] : 0;
        if (p->room) {
            lines[RATES * width + lane] = p->column_rates[j] * SURE;
            negligible = fmin(negligible, UNLIKELY / p->column_rates[j]);
        }
        if (p->column_keys) memcpy(lines + KEYS * width + lane, p->column_keys + j, sizeof(float));
        if (p->column_sums) negligible = fmin(negligible, p->column_sums[j] * p->negligible);
        if (!(p->column_terms[j] < INFINITY)) atomic_store(&job->not_finite, 1);
    }
    for (int64_t lane = count; lane < width; lane++) lines[TERMS * width + lane] = -INFINITY;
    float floor = fmaxf(FLOOR, (float)log2(negligible));
    job->columns.floors[panel] = p->rule == EXPONENTIAL ? floor : INFINITY;
}

static void pack(void *data) {
    Job *job = data;
    int64_t panels = job->columns.panels, size = parts(panels, TASKS), first;
    while ((first = atomic_fetch_add(&job->next, size)) < panels)
        for (int64_t panel = first; panel < least(first + size, panels); panel++) pack_panel(job, panel);
}

static void work(void *data) {
    Job *job = data;
    void (*run)(const Columns *, Task *) = run_portable;
#ifdef __x86_64__
    int64_t path = job->columns.pass->path;
    run = path == AVX512 ? run_avx512 : path == AVX2 ? run_avx2 : run;
#elif defined(__aarch64__)
    run = job->columns.pass->path == NEON ? run_neon : run;
#endif
    unsigned mode = drop_denormals();
    for (int64_t index; (index = atomic_fetch_add(&job->next, 1)) < job->count;) {
        Task *task = job->tasks + index;
        if (task->column_sums)
            memset(task->column_sums, 0, job->columns.panels * job->width * sizeof(float));
        if (now() < job->deadline) run(&job->columns, task);
    }
    restore_denormals(mode);
}

static void gather(Pass *p, const Task *task) {
    for (int64_t j = 0; p->column_sums && j < p->m; j++) p->column_sums[j] += task->column_sums[j];
    if (!p->room) return;
    int64_t from = task->start * p->room;
    size_t bytes = task->listed * sizeof(float);
    memmove(p->listed_rows + p->listed, p->listed_rows + from, bytes);
    memmove(p->listed_columns + p->listed, p->listed_columns + from, bytes);
    memmove(p->listed_densities + p->listed, p->listed_densities + from, bytes);
    p->listed += task->listed;
}

/* Makes the job's `columns`, whose arrays the caller frees whatever this returns. */
static int prepare(Job *job, const Pass *p) {
    int64_t panels = parts(p->m, job->width);
    int64_t panel_size = (p->d + LINES + (p->values ? p->k : 0)) * job->width;
    int64_t at_once = most(1, least(CACHED_NUMBERS / panel_size, MOST_COLUMNS / job->width));
    job->columns =
        (Columns){p, panels, panel_size, at_once, floats(panels * panel_size), floats(panels), NULL};
    if (!job->columns.packed || !job->columns.floors) return NO_MEMORY;
    for (int64_t i = 0; i < p->n; i++)
        if (!(p->row_terms[i] < INFINITY)) return NOT_FINITE;
    together(job, pack);
    return atomic_load(&job->not_finite) ? NOT_FINITE : DONE;
}

/* Nothing has been changed unless this returns DONE. */
EXPORTED int lot_pass(Pass *p) {
    int64_t width = WIDTHS[p->path], padded = parts(p->m, width) * width;
    int64_t worthwhile = parts(LEAST_WORK, p->m * (p->d + 16));
    /* Few rows would leave the queues of a route too short to fill their tiles. */
    int64_t even = p->route ? most(parts(p->n, TASKS), TALLEST_TASK) : least(p->n / TASKS, TALLEST_TASK);
    int64_t height = ROWS * parts(most(worthwhile, even), ROWS);
    Job job = {.count = parts(p->n, height), .width = width, .deadline = now() + p->seconds};
    int status = p->route ? prepare(&job, p->route) : DONE;
    Columns cells = job.columns;
    job.columns = (Columns){0};
    if (status == DONE) status = prepare(&job, p);
    job.columns.cells = &cells;
    job.tasks = calloc(job.count, sizeof(Task));
    float *sums = floats(p->column_sums ? job.count * padded : 0);
    Visit *queues = p->route ? malloc(job.count * width * QUEUE * sizeof(Visit)) : NULL;
    if (!job.tasks || !sums || (p->route && !queues)) status = NO_MEMORY;
    if (status == DONE) {
        for (int64_t index = 0; index < job.count; index++)
            job.tasks[index] = (Task){
                .start = index * height,
                .stop = least(p->n, (index + 1) * height),
                .column_sums = p->column_sums ? sums + index * padded : NULL,
                .queues = queues ? queues + index * width * QUEUE : NULL,
            };
        together(&job, work);
        for (int64_t index = 0; index < job.count; index++) gather(p, job.tasks + index);
    }
    free(job.columns.packed), free(job.columns.floors), free(cells.packed), free(cells.floors);
    free(job.tasks), free(sums), free(queues);
    return status;
}

EXPORTED int lot_interface(void) { return INTERFACE; }

/* Whether this processor and its operating system can run the path. */
EXPORTED int lot_can_run(int path) {
#ifdef __x86_64__
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    int avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq");
    return path == PORTABLE || (path == AVX2 && avx2) || (path == AVX512 && avx512);
#elif defined(__aarch64__)
    return path == PORTABLE || path == NEON;
#else
    return path == PORTABLE;
#endif
}
