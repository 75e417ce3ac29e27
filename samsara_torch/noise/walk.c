/* Metropolis-Hastings steps of the noise's global parameters, outliers and changes. See walk.py.
 *
 * walk.py puts before this: G globals, of which TRADERS can exchange; WHITES terms, of which SCALE_OF_WHITE[v] scales term v;
 * FOLLOWS scales from the signal, before any of the spread; FLAT columns of the background; BINS; KINDS and their
 * EFFECTS; filter.h; and the traced function
 *   coefficients(k, u, out)   `Covariance.coefficients` at the globals' coordinates, then their prior
 *
 * Shapes: C chains, S slots, n points in ascending x, A earlier states. Two species have a row each.
 */

#define JUMP (WHITES + 4 * BLOCKS) /* where its variance is among the coefficients */
#define BEND (JUMP + 1)
#define FIRST_SLOPE (JUMP + 2)
#define LOG_PRIOR (JUMP + 3)

#define ALONE 0.55     /* the share of the globals' steps that move one of them */
#define TOGETHER 0.15  /* and that move all. The rest move those of one term. */
#define REDRAWN 0.35   /* the share that are drawn from histograms, to switch a term on or off */
#define HARMONIC 0.4   /* of whole terms among those, the share that go to twice or thrice the period, or back */
#define WHOLE 0.5      /* of the rest, those that take a whole difference, to cross between modes */
#define SHORTEST 0.02  /* otherwise it is shortened, log-uniformly down to this */
#define EXCHANGES 0.2  /* the share of the globals' steps that are exchanges, if there can be any */
#define SWAPS 0.25     /* the share of those in which two variances change places */
#define TRADED 6.0     /* otherwise the log of their ratio moves by up to about this */
#define RESCALES 0.06  /* the share of the rest that rescale the noise before its first change */
#define MOVES 0.4      /* the share of a species' steps that keep its count */
#define PAIRS 0.12     /* and that are of two neighbours, as the ends of a short segment are */
#define BURSTS 0.08    /* the share of the changes' steps that trade such a pair for a burst of outliers */
#define LONGEST 6      /* points in one. More would seldom all be given fitting sizes. */

enum { OUTLIER, CHANGE };
enum { PLACE, LOG_SIZE, KIND }; /* an individual's numbers, all uniform under the prior */

typedef struct {
    int64_t rows, n, states, slots; /* a row is a chain */
    const int64_t *seed;
    const double *k, *length; /* [1] the number of steps */

    const double *x, *gaps, *whites, *basis; /* [n], [n], [n, WHITES], [n, FLAT] */
    const bool *seen;                        /* [n] */
    const int64_t *rank, *order;             /* [n] in ascending x, of the points as given; its inverse */
    double unseen, scale;

    const int64_t *term;      /* [G] of each global: 0 for white noise, and -1 for none */
    const double *variance;   /* [G] of a term at unit amplitude, for those that can trade; else 0 */
    const bool *logarithmic, *spreads; /* [G] the second marks the amplitudes that changes scale */
    const bool *periods;      /* [G] which are the logs of periods */
    const double *archive;    /* [A, G] */
    const double *quantiles;  /* [G, BINS + 1] */
    const double *shares;     /* [3] cumulative, of the steps of outliers, changes and globals */
    const double *edges;      /* [2, n + 1] of the places that belong to each point */
    const double *weights;    /* [2, n + 1] cumulative, of births there */
    const double *sizes;      /* [2, 2] the bounds of LOG_SIZE */
    const double *log_counts; /* [2, S + 3] of labelled individuals; -inf beyond the slots */

    const bool *chosen, *held;              /* [C] which walk; [C, G + 1] see `NoiseWalk` */
    const double *beta, *residual, *signal; /* [C], [C, n], [C, FOLLOWS, n] */
    double *u;                              /* [C, G] */
    double *members;                        /* [C, 2, S, 3] the living first */
    int64_t *counts;                        /* [C, 2] */
    double *gain;                           /* [C] */
} Given;

typedef struct {
    double u[G + 1], c[LOG_PRIOR + 1];
    int64_t count[2];
    double (*members[2])[3];
    double *moved, old[3]; /* an individual that the present proposal has changed, as it was */
    double shifted;        /* and what it has added to the spreads */
} Walker;

/* What individuals do to the filter at one point. */
typedef struct { Lanes variance, shocks[3], spread; } Mark;

typedef struct {
    Lanes *residual, *signal; /* [n], [n, FOLLOWS] */
    int64_t *marked;          /* [n] each point's mark; 0 is a blank one */
    Mark *marks;
    int64_t used;
} Scratch;

static Mark *mark_at(Scratch *own, int64_t point) {
    if (!own->marked[point]) own->marks[own->marked[point] = ++own->used] = own->marks[0];
    return own->marks + own->marked[point];
}

INLINE int64_t point_of(const Given *g, const double *outlier) {
    return g->rank[between(outlier[PLACE], 0, g->n - 1)];
}

static void put_marks(const Given *g, Scratch *own, const Walker *w, int lane) {
    EACH(j, w->count[OUTLIER]) {
        const double *one = w->members[OUTLIER][j];
        Mark *mark = mark_at(own, point_of(g, one));
        LANE(mark->variance, lane) += square(g->scale * fast_exp(one[LOG_SIZE]));
    }
    if (SHOCKS) LANE(mark_at(own, 0)->shocks[2], lane) += w->c[FIRST_SLOPE];
    EACH(j, w->count[CHANGE]) {
        const double *one = w->members[CHANGE][j];
        const int *effects = EFFECTS + 3 * between(one[KIND] + 0.5, 0, KINDS - 1);
        int64_t point = below(g->x, g->n, one[PLACE]);
        if (point == g->n) continue;
        Mark *mark = mark_at(own, point);
        double lever = g->x[point] - one[PLACE], bend = effects[1] * w->c[BEND];
        LANE(mark->shocks[0], lane) += effects[0] * w->c[JUMP] + bend * lever * lever;
        LANE(mark->shocks[1], lane) += bend * lever, LANE(mark->shocks[2], lane) += bend;
        /* Of two between the same points the later counts, which is left to torch's test. */
        if (effects[2]) LANE(mark->spread, lane) = larger(LANE(mark->spread, lane), fast_exp(one[LOG_SIZE]));
    }
}

/* The log-likelihoods [WIDTH] of the `walkers`, less a constant. */
static void evaluate(const Given *g, Scratch *own, const Walker *walkers, double *found) {
    Filter f;
    Prediction states[FLAT + 1] = {0};
    Lanes whites[WHITES], scales[SCALES + 1], gram[FLAT + 1][FLAT + 1] = {0}, spread = ALL(1);
    own->used = 0;
    EACH(l, WIDTH) {
        EACH(v, WHITES) LANE(whites[v], l) = walkers[l].c[v];
        EACH(j, 4 * BLOCKS) LANE(f.blocks[j / 4][j % 4], l) = walkers[l].c[WHITES + j];
        put_marks(g, own, walkers + l, l);
    }
    restart(&f);
    EACH(i, g->n) {
        const Mark *mark = own->marks + own->marked[i];
        if (SHOCKS && own->marked[i])
            EACH(l, WIDTH) if (LANE(mark->spread, l)) LANE(spread, l) = LANE(mark->spread, l);
        own->marked[i] = 0;
        EACH(j, FOLLOWS) scales[j] = own->signal[i * FOLLOWS + j];
        scales[FOLLOWS] = spread;
        Lanes variance = mark->variance, innovations[FLAT + 1];
        UNROLLED EACH(v, WHITES) {
            Lanes part = whites[v] * g->whites[i * WHITES + v];
            variance += SCALE_OF_WHITE[v] < 0 ? part : part * scales[SCALE_OF_WHITE[v]] * scales[SCALE_OF_WHITE[v]];
        }
        if (!g->seen[i]) variance = ALL(g->unseen);
        advance(&f, i, g->gaps[i], &variance, scales, mark->shocks);
        UNROLLED EACH(j, FLAT + 1) {
            Lanes expected;
            predict(&f.point, states + j, &expected);
            innovations[j] = (j < FLAT ? ALL(g->basis[i * FLAT + j]) : own->residual[i]) - expected;
            correct(&f.point, states + j, innovations + j);
            Lanes weighed = innovations[j] * f.point.precision;
            UNROLLED EACH(q, j + 1) gram[j][q] += weighed * innovations[q];
        }
    }
    /* Eliminating the background's columns leaves the misfit in the last corner. */
    add_logs(&f);
    EACH(j, FLAT) {
        for (int a = j + 1; a <= FLAT; a++)
            for (int b = j + 1; b <= a; b++) gram[a][b] -= gram[a][j] * gram[b][j] / gram[j][j];
        f.product = gram[j][j], add_logs(&f);
    }
    EACH(l, WIDTH) found[l] = -(LANE(gram[FLAT][FLAT], l) + LANE(f.log_det, l)) / 2;
}

INLINE double in_range(Random *random, double low, double high) {
    return low + uniform(random) * (high - low);
}

/* The log density of a histogram with these `edges` [size + 1] and `cumulative` weights, or with
 * equal ones if that is NULL. */
static double log_height(const double *edges, const double *cumulative, int64_t size, double x) {
    int64_t bin = below(edges, size + 1, x) - 1;
    if (bin < 0 || bin >= size) return -INFINITY;
    double share = cumulative ? (cumulative[bin + 1] - cumulative[bin]) / cumulative[size] : 1.0 / size;
    return fast_log(share / (edges[bin + 1] - edges[bin]));
}

/* Each proposal changes `w`, and returns its log ratio with the prior's. NaN is no proposal. */
static double step_globals(const Given *g, Random *random, Walker *w, const bool *held) {
    int64_t first = one_of(random, G), a = one_of(random, g->states), b = one_of(random, g->states);
    double scope = uniform(random), log_ratio = -w->c[LOG_PRIOR];
    double length = uniform(random) < WHOLE ? 1 : log_uniform(random, SHORTEST, 1);
    bool redrawn = scope < 1 - TOGETHER && uniform(random) < REDRAWN;
    while (g->term[first] < 0) first = one_of(random, G);
    EACH(j, G) {
        bool moves = scope < ALONE ? j == first : scope > 1 - TOGETHER || g->term[j] == g->term[first];
        if (!moves || g->term[j] < 0 || held[j]) continue;
        if (redrawn && scope >= ALONE && g->periods[j] && uniform(random) < HARMONIC) {
            w->u[j] += (uniform(random) < 0.5 ? 1 : -1) * fast_log(2 + one_of(random, 2));
            continue;
        }
        if (!redrawn) {
            w->u[j] += length * (g->archive[a * G + j] - g->archive[b * G + j]);
            continue;
        }
        const double *edges = g->quantiles + j * (BINS + 1), *bin = edges + one_of(random, BINS);
        log_ratio += log_height(edges, NULL, BINS, w->u[j]);
        log_ratio -= log_height(edges, NULL, BINS, w->u[j] = in_range(random, bin[0], bin[1]));
    }
    coefficients(g->k, w->u, w->c);
    return log_ratio + w->c[LOG_PRIOR];
}

/* Two terms trade variance, at a fixed sum. They may be alike, as white and barely red noise are.
 * The logs of their amplitudes have a Jacobian of 1 with the logs of their sum and their ratio. */
static double exchange(const Given *g, Random *random, Walker *w, const bool *held) {
    int64_t pair[2] = {one_of(random, G), one_of(random, G)};
    double parts[2], log_ratio = -w->c[LOG_PRIOR];
    while (!g->variance[pair[0]]) pair[0] = one_of(random, G);
    while (!g->variance[pair[1]] || pair[1] == pair[0]) pair[1] = one_of(random, G);
    if (held[pair[0]] || held[pair[1]]) return NAN;
    EACH(i, 2) {
        double u = w->u[pair[i]];
        parts[i] = g->variance[pair[i]] * square(g->logarithmic[pair[i]] ? fast_exp(u) : u);
    }
    double sum = parts[0] + parts[1], odds = parts[0] / parts[1];
    odds = uniform(random) < SWAPS ? 1 / odds : odds * fast_exp(TRADED * normal(random) * uniform(random));
    EACH(i, 2) {
        double *u = w->u + pair[i], factor = sqrt(sum * (i ? 1 : odds) / (1 + odds) / parts[i]);
        if (g->logarithmic[pair[i]]) *u += fast_log(factor); else *u *= factor, log_ratio += fast_log(factor);
    }
    coefficients(g->k, w->u, w->c);
    return log_ratio + w->c[LOG_PRIOR];
}

/* Multiply the noise's factor after each change of spread by exp(`step`). False if one leaves its
 * prior. */
static bool shift_spreads(const Given *g, Walker *w, double step) {
    bool inside = true;
    EACH(j, w->count[CHANGE]) {
        double *one = w->members[CHANGE][j];
        if (!EFFECTS[3 * between(one[KIND] + 0.5, 0, KINDS - 1) + 2]) continue;
        one[LOG_SIZE] += step, inside &= fabs(one[LOG_SIZE]) < g->sizes[2 * CHANGE + 1];
    }
    return inside;
}

/* Scale the noise up to the first change of spread, and leave it as it is from there on. */
static double rescale(const Given *g, Random *random, Walker *w) {
    double log_ratio = -w->c[LOG_PRIOR], step = normal(random) * log_uniform(random, SHORTEST, 1);
    EACH(j, G) if (g->spreads[j]) {
        if (g->logarithmic[j]) w->u[j] += step; else w->u[j] *= fast_exp(step), log_ratio += step;
    }
    coefficients(g->k, w->u, w->c);
    return shift_spreads(g, w, w->shifted = -step) ? log_ratio + w->c[LOG_PRIOR] : NAN;
}

/* One of the two species. `finest` is about the least shift that matters. */
typedef struct { const double *edges, *weights, *sizes, *log_counts; double low, range, finest; } Prior;

static Prior prior_of(const Given *g, int species) {
    Prior p = {g->edges + species * (g->n + 1), g->weights + species * (g->n + 1), g->sizes + 2 * species};
    p.log_counts = g->log_counts + species * (g->slots + 3);
    p.low = p.edges[0], p.range = p.edges[g->n] - p.low, p.finest = p.range / g->n / 2;
    return p;
}

static double draw_place(const Given *g, const Prior *p, Random *random) {
    const double *bin = p->edges + categorical(random, p->weights + 1, g->n);
    return in_range(random, bin[0], bin[1]);
}

/* The log density of that, over the prior's. */
static double log_place(const Given *g, const Prior *p, double place) {
    return log_height(p->edges, p->weights, g->n, place) + fast_log(p->range);
}

/* The same for the distance from the first of a pair to the second. */
static double log_apart(const Prior *p, double apart) {
    if (!(apart > p->finest && apart < p->range)) return -INFINITY;
    return fast_log(p->range / apart / fast_log(p->range / p->finest));
}

static void be_born(const Prior *p, Random *random, double place, double *one) {
    one[PLACE] = place, one[LOG_SIZE] = in_range(random, p->sizes[0], p->sizes[1]);
    one[KIND] = in_range(random, -0.5, KINDS - 0.5);
}

/* Put individual `j` last among the first `count`, and return it. Their order has no meaning. */
static double *put_last(double (*members)[3], int64_t j, int64_t count) {
    EACH(d, 3) {
        double held = members[j][d];
        members[j][d] = members[count - 1][d], members[count - 1][d] = held;
    }
    return members[count - 1];
}

/* Which of the first `count` comes next after `place`; -1 if none does. */
static int64_t next_after(double (*members)[3], int64_t count, double place) {
    int64_t found = -1;
    EACH(j, count)
        if (members[j][PLACE] > place && (found < 0 || members[j][PLACE] < members[found][PLACE])) found = j;
    return found;
}

static double step_individual(const Given *g, const Prior *p, Random *random, double *one) {
    double log_ratio = 0, choice = uniform(random), width = p->sizes[1] - p->sizes[0];
    if (choice < 0.15) {
        log_ratio = log_place(g, p, one[PLACE]);
        log_ratio -= log_place(g, p, one[PLACE] = draw_place(g, p, random));
    } else if (choice < 0.6)
        one[PLACE] += normal(random) * log_uniform(random, p->finest, larger(p->range / 10, 4 * p->finest));
    /* A change of another kind may fit best at another place, so these are also tried together. */
    if (choice > 0.45 && choice < 0.8) be_born(p, random, one[PLACE], one);
    if (choice >= 0.8) one[LOG_SIZE] += normal(random) * log_uniform(random, SHORTEST, 1) * width / 4;
    bool inside = one[PLACE] > p->low && one[PLACE] < p->low + p->range;
    return inside && one[LOG_SIZE] > p->sizes[0] && one[LOG_SIZE] < p->sizes[1] ? log_ratio : NAN;
}

static double step_species(const Given *g, Random *random, Walker *w, int species) {
    Prior p = prior_of(g, species);
    const double *log_counts = p.log_counts;
    double (*members)[3] = w->members[species], choice = uniform(random);
    int64_t count = w->count[species], size = choice > 1 - PAIRS ? 2 : 1;
    if (choice < MOVES) {
        if (!count) return NAN;
        w->moved = members[one_of(random, count)], memcpy(w->old, w->moved, sizeof w->old);
        return step_individual(g, &p, random, w->moved);
    }
    bool born = uniform(random) < 0.5;
    int64_t fewer = born ? count : count - size, next;
    if (fewer < 0 || log_counts[born ? count + size : fewer] == -INFINITY) return NAN;
    double first, second = 0;
    if (born) {
        first = draw_place(g, &p, random), second = first + log_uniform(random, p.finest, p.range);
        /* A death takes one and the next, so nothing may lie between them. */
        next = next_after(members, count, first);
        if (size == 2 && !(second < (next < 0 ? p.low + p.range : members[next][PLACE]))) return NAN;
        EACH(j, size) be_born(&p, random, j ? second : first, members[count + j]);
    } else {
        first = put_last(members, one_of(random, count), count)[PLACE];
        if (size == 2 && (next = next_after(members, count - 1, first)) < 0) return NAN;
        if (size == 2) second = put_last(members, next, count - 1)[PLACE];
    }
    double up = log_counts[fewer + size] - log_counts[fewer] - log_place(g, &p, first);
    if (size == 2) up += fast_log(fewer + 1) - log_apart(&p, second - first);
    w->count[species] += born ? size : -size;
    return born ? up : -up;
}

/* Put the outliers at the points from `start` up to `end` last. Returns how many there are, or -1 if
 * two share a point. */
static int64_t put_burst_last(const Given *g, Walker *w, int64_t start, int64_t end) {
    int64_t size = 0, count = w->count[OUTLIER];
    bool taken[LONGEST] = {0};
    for (int64_t j = count; j--;) {
        int64_t point = point_of(g, w->members[OUTLIER][j]);
        if (point < start || point >= end) continue;
        if (taken[point - start]) return -1;
        taken[point - start] = true, put_last(w->members[OUTLIER], j, count - size++);
    }
    return size;
}

/* Two changes about a few points become an outlier at each, or the reverse. Both explain a burst, and
 * one at a time a chain would have to pay for both on the way. */
static double trade_burst(const Given *g, Random *random, Walker *w) {
    Prior p = prior_of(g, CHANGE), q = prior_of(g, OUTLIER);
    double (*changes)[3] = w->members[CHANGE], (*outliers)[3] = w->members[OUTLIER], ends[2];
    bool born = uniform(random) < 0.5; /* the changes */
    int64_t start, size, count = w->count[CHANGE], others = w->count[OUTLIER], next;
    if (born) {
        if (!others) return NAN;
        start = point_of(g, outliers[one_of(random, others)]), size = 1 + one_of(random, LONGEST);
    } else {
        if (count < 2) return NAN;
        ends[0] = put_last(changes, one_of(random, count), count)[PLACE];
        if ((next = next_after(changes, count - 1, ends[0])) < 0) return NAN;
        ends[1] = put_last(changes, next, count - 1)[PLACE], count -= 2;
        start = below(g->x, g->n, ends[0]), size = below(g->x, g->n, ends[1]) - start;
    }
    if (size < 1 || size > LONGEST || start < 1 || start + size >= g->n) return NAN;
    if (put_burst_last(g, w, start, start + size) != born * size) return NAN;
    others -= born * size;
    if (others + size > g->slots) return NAN;
    double up = p.log_counts[count + 2] - p.log_counts[count] + fast_log((count + 1) * LONGEST * (others + size));
    up -= q.log_counts[others + size] - q.log_counts[others];
    EACH(j, size) up += fast_log(q.range / (others + 1 + j));
    EACH(j, 2) {
        const double *gap = g->x + start + j * size - 1;
        if (!(gap[1] > gap[0])) return NAN;
        up += fast_log((gap[1] - gap[0]) / p.range);
        if (born) ends[j] = in_range(random, gap[0], gap[1]);
    }
    if (!isfinite(up) || ends[0] < p.low || ends[1] > p.low + p.range) return NAN;
    next = next_after(changes, count, ends[0]);
    if (next >= 0 && changes[next][PLACE] < ends[1]) return NAN;
    if (born) EACH(j, 2) be_born(&p, random, ends[j], changes[count + j]);
    else EACH(j, size) be_born(&q, random, g->order[start + j] + uniform(random), outliers[others + j]);
    w->count[CHANGE] = count + 2 * born, w->count[OUTLIER] = others + !born * size;
    return born ? up : -up;
}

static void undo(const Given *g, Walker *w, const Walker *before) {
    if (w->shifted) shift_spreads(g, w, -w->shifted);
    if (w->moved) memcpy(w->moved, w->old, sizeof w->old);
    *w = *before;
}

/* The series, which mark each point has, and the marks. */
static int64_t room(const Given *g) {
    return (2 + FOLLOWS) * g->n + (2 + 2 * WIDTH * g->slots) * sizeof(Mark) / sizeof(Lanes);
}

/* The whole work of the chains `rows` [size]. Any further lanes repeat the first, and stand still. */
static void walk(const Given *g, const int64_t *rows, int64_t size, double *scratch) {
    Scratch own = {(Lanes *)scratch, (Lanes *)scratch + g->n, (int64_t *)((Lanes *)scratch + (1 + FOLLOWS) * g->n)};
    own.marks = (Mark *)(own.marked + g->n), memset(own.marks, 0, sizeof(Mark));
    EACH(i, g->n) own.marked[i] = 0;
    Walker walkers[WIDTH] = {0}, before[WIDTH];
    Random random[WIDTH];
    double now[WIDTH], found[WIDTH], log_ratio[WIDTH];
    EACH(i, g->n) gather(own.residual + i, g->residual + i, rows, g->n);
    EACH(i, g->n) EACH(j, FOLLOWS)
        gather(own.signal + i * FOLLOWS + j, g->signal + j * g->n + i, rows, FOLLOWS * g->n);
    EACH(l, WIDTH) {
        Walker *w = walkers + l;
        random[l] = stream(g->seed, rows[l]), memcpy(w->u, g->u + rows[l] * G, G * sizeof(double));
        coefficients(g->k, w->u, w->c);
        EACH(s, 2) {
            w->members[s] = (double (*)[3])g->members + (2 * rows[l] + s) * g->slots;
            w->count[s] = g->counts[2 * rows[l] + s];
        }
    }
    evaluate(g, &own, walkers, now);
    EACH(l, size) g->gain[rows[l]] -= g->beta[rows[l]] * now[l] + walkers[l].c[LOG_PRIOR];
    /* A step that is refused unseen costs no evaluation, so lanes finish at different times. */
    int64_t left[WIDTH];
    EACH(l, size) left[l] = ceil(*g->length);
    for (int busy = 1; busy;) {
        busy = 0;
        EACH(l, size) for (log_ratio[l] = NAN; left[l];) {
            int64_t which = categorical(random + l, g->shares, 3);
            const bool *held = g->held + rows[l] * (G + 1);
            before[l] = walkers[l], left[l]--;
            bool trades = TRADERS > 1 && which == 2 && uniform(random + l) < EXCHANGES;
            if (trades) log_ratio[l] = exchange(g, random + l, walkers + l, held);
            else if (SHOCKS && which == 2 && uniform(random + l) < RESCALES) log_ratio[l] = rescale(g, random + l, walkers + l);
            else if (which == 2) log_ratio[l] = step_globals(g, random + l, walkers + l, held);
            else if (held[G]) log_ratio[l] = NAN;
            else if (which == CHANGE && uniform(random + l) < BURSTS) log_ratio[l] = trade_burst(g, random + l, walkers + l);
            else log_ratio[l] = step_species(g, random + l, walkers + l, which);
            if (isfinite(log_ratio[l]) && ++busy) break;
            undo(g, walkers + l, before + l), log_ratio[l] = NAN;
        }
        if (busy) evaluate(g, &own, walkers, found);
        EACH(l, size) if (isfinite(log_ratio[l])) {
            double margin = log_ratio[l] + g->beta[rows[l]] * (found[l] - now[l]);
            if (fast_log(uniform(random + l)) < margin) now[l] = found[l], walkers[l].moved = NULL, walkers[l].shifted = 0;
            else undo(g, walkers + l, before + l);
        }
    }
    EACH(l, size) {
        g->gain[rows[l]] += g->beta[rows[l]] * now[l] + walkers[l].c[LOG_PRIOR];
        memcpy(g->u + rows[l] * G, walkers[l].u, G * sizeof(double));
        EACH(s, 2) g->counts[2 * rows[l] + s] = walkers[l].count[s];
    }
}

static void work(const Given *g, int64_t first, double *scratch) {
    int64_t rows[WIDTH], size = 0;
    EACH(l, WIDTH) if (first + l < g->rows && g->chosen[first + l]) rows[size++] = first + l;
    for (int64_t l = size; size && l < WIDTH; l++) rows[l] = rows[0];
    if (size) walk(g, rows, size, scratch);
}
