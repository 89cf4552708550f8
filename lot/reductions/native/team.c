/* Running one function on several threads. */
#include <pthread.h>
#include <stddef.h>

#include "pass.h"

#define MOST_THREADS 256

typedef struct {
    void (*work)(void *);
    void *data;
} Errand;

static void *run_errand(void *errand) {
    ((Errand *)errand)->work(((Errand *)errand)->data);
    return NULL;
}

/* For a torch without OpenMP. A thread that cannot start leaves its share to the others. */
static void own_team(void (*work)(void *), void *data, unsigned threads, unsigned flags) {
    (void)flags;
    pthread_t helpers[MOST_THREADS];
    Errand errand = {work, data};
    unsigned started = 0;
    while (started + 1 < threads && started + 1 < MOST_THREADS &&
           !pthread_create(helpers + started, NULL, run_errand, &errand))
        started++;
    work(data);
    while (started) pthread_join(helpers[--started], NULL);
}

void run_together(Team team, int64_t threads, void (*work)(void *), void *data) {
    if (threads < 2)
        work(data);
    else
        (team ? team : own_team)(work, data, (unsigned)threads, 0);
}
