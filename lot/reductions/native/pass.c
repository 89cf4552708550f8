/* A whole pass: pack the columns, share the rows among threads, and gather what they found. */
#include "pass.h"

#include <math.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "system.h"

#define CACHED_NUMBERS 49152 /* Of panels: a task's rows all meet these while they are cached. */
#define MOST_COLUMNS 4096    /* At once, after which a row's floor is raised. */
#define TASKS 32             /* Enough to keep threads level. It is fixed, so that sums are too. */
#define TALLEST_TASK 384
#define LEAST_WORK (1 << 21) /* Multiply-adds that pay for a task of their own. */
#define MOST_THREADS 256

static const int64_t WIDTHS[] = {8, 16, 64, 16};

typedef struct {
    Columns columns;
    Task *tasks;
    int64_t count, width;
    double deadline;
    atomic_llong next;
    atomic_int not_finite;
} Job;

typedef struct {
    void (*work)(void *);
    void *data;
} Errand;

static int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
static int64_t most(int64_t a, int64_t b) { return a > b ? a : b; }

static void *run_errand(void *errand) {
    ((Errand *)errand)->work(((Errand *)errand)->data);
    return NULL;
}

/* For a torch without OpenMP. A thread that cannot start leaves its share to the others. */
static void own_team(void (*work)(void *), void *data, unsigned threads, unsigned flags) {
    (void)flags;
    pthread_t helpers[MOST_THREADS];
    Errand errand = {work, data};
    int64_t started = 0;
    while (started + 1 < least(threads, MOST_THREADS) &&
           !pthread_create(helpers + started, NULL, run_errand, &errand))
        started++;
    work(data);
    while (started) pthread_join(helpers[--started], NULL);
}

static void together(Job *job, void (*work)(void *)) {
    const Pass *p = job->columns.pass;
    atomic_store(&job->next, 0);
    if (p->threads < 2 || job->count < 2)
        work(job);
    else
        (p->team ? p->team : own_team)(work, job, (unsigned)p->threads, 0);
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
            lines[RATES * width + lane] = p->column_rates[j];
            negligible = fmin(negligible, UNLIKELY / p->column_rates[j]);
            memcpy(lines + KEYS * width + lane, p->column_keys + j, sizeof(float));
        }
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

/* Nothing has been changed unless this returns DONE. */
EXPORTED int lot_pass(Pass *p) {
    for (int64_t i = 0; i < p->n; i++)
        if (!(p->row_terms[i] < INFINITY)) return NOT_FINITE;
    int64_t width = WIDTHS[p->path], panels = parts(p->m, width);
    int64_t panel_size = (p->d + LINES + (p->values ? p->k : 0)) * width;
    int64_t at_once = most(1, least(CACHED_NUMBERS / panel_size, MOST_COLUMNS / width));
    int64_t worthwhile = parts(LEAST_WORK, p->m * (p->d + 16));
    int64_t height = ROWS * parts(most(worthwhile, least(p->n / TASKS, TALLEST_TASK)), ROWS);
    Job job = {{p, panels, panel_size, at_once, floats(panels * panel_size), floats(panels)},
               NULL, parts(p->n, height), width, now() + p->seconds, 0, 0};
    job.tasks = calloc(job.count, sizeof(Task));
    float *sums = floats(p->column_sums ? job.count * panels * width : 0);
    int status = job.columns.packed && job.columns.floors && job.tasks && sums ? DONE : NO_MEMORY;
    if (status == DONE) together(&job, pack);
    if (atomic_load(&job.not_finite)) status = NOT_FINITE;
    if (status == DONE) {
        for (int64_t index = 0; index < job.count; index++) {
            float *own = p->column_sums ? sums + index * panels * width : NULL;
            job.tasks[index] = (Task){index * height, least(p->n, (index + 1) * height), own, 0};
        }
        together(&job, work);
        for (int64_t index = 0; index < job.count; index++) gather(p, job.tasks + index);
    }
    free(job.columns.packed), free(job.columns.floors), free(job.tasks), free(sums);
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
