/* The walk of patch_walk.py and the steps of patch_steps.py, for one patch at a time.
 *
 * Beyond those, all the neighbours can make up for a step, by several of Newton's steps.
 *
 * patch_source.py puts before this the sizes (K slots, P parameters, D coordinates of a shape, L
 * coefficients, STRIDE numbers at a point), the steps' constants, and the traced functions
 *   units(k, shape, x, n, out, step)       the L series of a shape at n points, `step` apart
 *   individual(k, shape, coefficients, theta)
 *   density(k, theta, out)                 the log prior of a shape and its coefficients
 * What includes it defines `series_of`.
 */

enum { STEP, STRETCH, JUMP, BIRTH, DEATH, SPLIT, MERGE, PAIR_BIRTH, PAIR_DEATH, PAIR_JUMP, KINDS };
static const int CHANGE[KINDS] = {0, 0, 0, 1, -1, 1, -1, 2, -2, 0};
static const int LEAST[KINDS] = {1, 2, 1, 0, 1, 1, 2, 0, 2, 2};
#define DATA (K * L)
#define WIDEST (K * (L + D) + 1)

/* Of a species; the first six are [D]. Only an angle has a finite `low` and `high`. */
typedef struct {
    double widths[D], reach[D], centre[D], spread[D], low[D], high[D];
    double jitters[JITTERS][D], kinds[3][KINDS]; /* cumulative, by the usual count */
} Scales;

typedef struct {
    int count;
    bool alive[K];
    int block[K]; /* which of its slot's three holds its series */
    double shape[K][D], theta[K][P], coefficients[K][L];
    double noise[DATA]; /* the living's coefficients, whitened by their Gaussian */
    double overlaps[DATA + 1][DATA + 1], log_weight;
} Group;

typedef struct {
    const void *given;
    const double *k;
    const Scales *scales;
    Random random;
    int64_t m, place, usual;
    int most;                /* individuals that there is room for */
    double beta, floor, by_count[K + 1];
    double gentle;           /* the share of steps at a fixed count that keep most of the `noise` */
    const double *data;      /* [m] */
    double *room;            /* ROOM(m) */
    /* The nursery: `edges` [intervals + 1] of one `column`, and shapes [intervals, D] that suit. */
    int64_t intervals, column, logarithmic;
    const double *edges, *shares, *shapes;
    /* The library: of `held` pairs [2, D], `listed` at even steps. */
    const double *pairs;
    int64_t held, listed;
} Walk;

#define ROOM(m) ((3 * K * L + K * D + L) * (m))

/* The series [L, m] of `shape`, in the window of `anchor` if it has one. */
static void series_of(const Walk *w, const double *shape, const double *anchor, double *out);

INLINE double *block_of(const Walk *w, const Group *g, int slot) {
    return w->room + (3 * slot + g->block[slot]) * L * w->m;
}

static void measure(const Walk *w, Group *g, int slot) {
    const double *own = block_of(w, g, slot);
    EACH(l, L) {
        int64_t a = slot * L + l, m = w->m;
        g->overlaps[a][DATA] = dot(own + l * m, w->data, m);
        EACH(s, K) if (g->alive[s]) EACH(j, L) if (s != slot || j <= l) {
            double found = dot(own + l * m, block_of(w, g, s) + j * m, m);
            g->overlaps[a][s * L + j] = g->overlaps[s * L + j][a] = found;
        }
    }
}

/* Give the `moved` slots the series of their shapes, in blocks that neither `a` nor `b` holds. */
static void place(const Walk *w, Group *g, const bool *moved, const Group *a, const Group *b) {
    EACH(s, K) if (moved[s]) {
        g->block[s] = 0, g->alive[s] = false;
        while (g->block[s] == a->block[s] || g->block[s] == b->block[s]) g->block[s]++;
    }
    EACH(s, K) if (moved[s]) {
        series_of(w, g->shape[s], g->shape[s], block_of(w, g, s));
        g->alive[s] = true, measure(w, g, s);
    }
}

/* A Cholesky factor of `size` rows, over one more of the whitened mean. */
typedef struct { int size; double lower[WIDEST][WIDEST]; } Factor;

/* That of the living's coefficients, and of `extra` multiples of the `slopes` [extra, m]. A unit
 * Gaussian stands in for the prior of each. */
static bool factorise(const Walk *w, const Group *g, const double *slopes, int extra, Factor *f) {
    int index[DATA], own = 0;
    EACH(s, K) if (g->alive[s]) EACH(l, L) index[own++] = s * L + l;
    int size = f->size = own + extra;
    int64_t m = w->m;
    double inverse[WIDEST];
    EACH(i, size + 1) EACH(j, i + (i < size)) {
        const double *a = i < size ? slopes + (i - own) * m : w->data;
        double x;
        if (j >= own) x = dot(a, slopes + (j - own) * m, m);
        else if (i < own || i == size) x = g->overlaps[index[j]][i < own ? index[i] : DATA];
        else x = dot(a, block_of(w, g, index[j] / L) + index[j] % L * m, m);
        x = w->beta * x + (i == j);
        EACH(q, j) x -= f->lower[i][q] * f->lower[j][q];
        if (j < i) f->lower[i][j] = x * inverse[j];
        else if (x > 0) inverse[i] = 1 / (f->lower[i][i] = sqrt(x));
        else return false;
    }
    return true;
}

/* The entries from `first` on, for their whitened mean plus any `noise`. */
static void solve(const Factor *f, int first, const double *noise, double *x) {
    for (int i = f->size - 1; i >= first; i--) {
        x[i] = f->lower[f->size][i] + (noise ? noise[i] : 0);
        for (int j = i + 1; j < f->size; j++) x[i] -= f->lower[j][i] * x[j];
        x[i] /= f->lower[i][i];
    }
}

/* Entry `i` of the noise from which `solve` would make `x`. */
INLINE double whitened(const Factor *f, int i, const double *x) {
    double white = -f->lower[f->size][i];
    for (int j = i; j < f->size; j++) white += f->lower[j][i] * x[j];
    return white;
}

/* The Gaussian's log density at the entries of `x` from `first` on, but for its 2 pi. */
static double log_gaussian(const Factor *f, int first, const double *x) {
    double volume = 1, squares = 0;
    for (int i = first; i < f->size; i++) {
        double white = whitened(f, i, x);
        volume *= f->lower[i][i], squares += white * white;
    }
    return fast_log(volume) - squares / 2;
}

/* See `PatchWalk._lifted`. */
static double lift(const Walk *w, const double *c, int sign) {
    double power = 0;
    EACH(l, L) power += c[l] * c[l];
    return sqrt(sqrt(larger(0, 1 + sign * square(square(w->floor) / power))));
}

/* The log-likelihood, less a constant, as if the templates were linear. */
static double fit(const Group *g) {
    const double *c = g->coefficients[0];
    double total = 0;
    EACH(a, DATA) if (g->alive[a / L]) {
        double pull = g->overlaps[a][DATA];
        EACH(b, DATA) if (g->alive[b / L]) pull -= g->overlaps[a][b] * c[b] / 2;
        total += c[a] * pull;
    }
    return total;
}

/* Set the target over the density of the coefficients, after a step of length `fresh` in their
 * noise: 0 keeps them, and 1 draws them anew. Any length is reversible for a unit Gaussian, as in
 * the preconditioned Crank-Nicolson method, and so has the same ratio. */
static void weigh(Walk *w, Group *g, double fresh) {
    Factor f;
    double drawn[DATA], logs = w->by_count[g->count], kept = sqrt(1 - fresh * fresh), prior;
    g->log_weight = NAN;
    if (!factorise(w, g, NULL, 0, &f)) return;
    if (fresh) {
        EACH(i, f.size) g->noise[i] = (kept ? kept * g->noise[i] : 0) + fresh * normal(&w->random);
        solve(&f, 0, g->noise, drawn);
    }
    double *own = drawn;
    EACH(s, K) if (g->alive[s]) {
        double *c = g->coefficients[s], factor = fresh ? lift(w, own, 1) : 1 / lift(w, c, -1);
        EACH(l, L) if (fresh) c[l] = own[l] * factor; else own[l] = c[l] / factor;
        if (fresh) individual(w->k, g->shape[s], c, g->theta[s]);
        density(w->k, g->theta[s], &prior);
        logs += prior - (factor == 1 ? 0 : (4 - L) * fast_log(factor)), own += L;
    }
    if (!fresh) EACH(i, f.size) g->noise[i] = whitened(&f, i, drawn);
    g->log_weight = logs + w->beta * fit(g) - log_gaussian(&f, 0, drawn);
}

/* The Gaussian of the `free` shapes' shifts in `reach`es, after `passes - 1` Newton steps of them.
 * The last group is spared, as in `place`. */
static bool aim(Walk *w, Group *g, const bool *free, int passes, double damped, const Group *a,
                const Group *b, Factor *f) {
    int64_t m = w->m;
    double *slopes = w->room + 3 * K * L * m, *near = slopes + K * D * m, x[WIDEST];
    for (;;) {
        int extra = 0;
        EACH(s, K) if (free[s]) EACH(d, D) {
            double nudged[D], *restrict slope = slopes + extra++ * m;
            const double *own = block_of(w, g, s);
            memcpy(nudged, g->shape[s], sizeof nudged);
            nudged[d] += NUDGE * w->scales->reach[d];
            series_of(w, nudged, g->shape[s], near);
            memset(slope, 0, m * sizeof(double));
            EACH(l, L) {
                double c = g->coefficients[s][l] * damped / NUDGE;
                VECTOR EACH(i, m) slope[i] += c * (near[l * m + i] - own[l * m + i]);
            }
        }
        if (!factorise(w, g, slopes, extra, f)) return false;
        if (!--passes) return true;
        solve(f, 0, NULL, x);
        const double *c = x, *shift = x + f->size - extra;
        EACH(s, K) if (g->alive[s]) EACH(l, L) g->coefficients[s][l] = *c++;
        EACH(s, K) if (free[s]) EACH(d, D)
            g->shape[s][d] += *shift++ * damped * w->scales->reach[d];
        place(w, g, free, a, b);
    }
}

INLINE double log_normal(double offset, double width) {
    return -square(offset / width) / 2 - fast_log(width) - LOG_TURN / 2;
}

/* The interval of the nursery that holds `shape`; -1 for none. */
static int64_t interval_of(const Walk *w, const double *shape) {
    const Scales *scales = w->scales;
    EACH(d, D) if (!(shape[d] >= scales->low[d] && shape[d] < scales->high[d])) return -1;
    double u = shape[w->column];
    int64_t found = below(w->edges, w->intervals + 1, w->logarithmic ? fast_exp(u) : u) - 1;
    return found < w->intervals ? found : -1;
}

static void newcomer(Walk *w, double *shape) {
    const Scales *scales = w->scales;
    int64_t at = 0;
    double left = uniform(&w->random);
    while (at < w->intervals - 1 && (left -= w->shares[at]) > 0) at++;
    bool strays = uniform(&w->random) < STRAYS;
    EACH(d, D) {
        double z = normal(&w->random);
        shape[d] = strays ? scales->centre[d] + scales->spread[d] * z
                          : w->shapes[at * D + d] + SCATTER * scales->widths[d] * z;
    }
    double x = w->edges[at] + uniform(&w->random) * (w->edges[at + 1] - w->edges[at]);
    shape[w->column] = w->logarithmic ? fast_log(x) : x;
}

static double log_newcomer(const Walk *w, const double *shape) {
    const Scales *scales = w->scales;
    int64_t at = interval_of(w, shape);
    if (at < 0) return NAN;
    double near = 0, far = 0;
    EACH(d, D) if (d != w->column) {
        near += log_normal(shape[d] - w->shapes[at * D + d], SCATTER * scales->widths[d]);
        far += log_normal(shape[d] - scales->centre[d], scales->spread[d]);
    }
    double top = larger(near, far), level = w->shares[at] / (w->edges[at + 1] - w->edges[at]);
    level *= (1 - STRAYS) * fast_exp(near - top) + STRAYS * fast_exp(far - top);
    return top + fast_log(level) + (w->logarithmic ? shape[w->column] : 0);
}

/* The densities of the offset between two that are born together, and between halves of a split. */
static double log_paired(const Walk *w, const double *a, const double *b) {
    double logs = 0;
    EACH(d, D) logs += log_normal(a[d] - b[d], w->scales->widths[d]);
    return logs;
}

static double log_apart(const Walk *w, const double *a, const double *b) {
    double squares = 0, volume = 1;
    const double *widths = w->scales->widths;
    EACH(d, D) squares += square((a[d] - b[d]) / widths[d]), volume *= widths[d];
    if (!(squares >= square(NEAREST) && squares <= square(FARTHEST))) return -INFINITY;
    return -D / 2.0 * fast_log(squares) - fast_log(volume) - LOG_SPHERE;
}

INLINE const double *pair_of(const Walk *w, int64_t rank) {
    return w->pairs + rank * w->held / w->listed * 2 * D;
}

/* The density of a jump that lands at `a` and `b`, but for a constant. */
static double log_library(const Walk *w, const double *a, const double *b) {
    double logs[2 * JITTERS * w->listed], *next = logs, top = -INFINITY, total = 0;
    EACH(j, JITTERS) {
        double level = 0, inverse[D];
        EACH(d, D) level += 2 * fast_log(inverse[d] = 1 / w->scales->jitters[j][d]);
        EACH(rank, w->listed) EACH(turn, 2) {
            const double *first = pair_of(w, rank) + turn * D, *second = first + (1 - 2 * turn) * D;
            *next = level;
            EACH(d, D)
                *next -= (square(a[d] - first[d]) + square(b[d] - second[d])) * square(inverse[d]) / 2;
            top = larger(top, *next++);
        }
    }
    SUMMING(total) EACH(i, next - logs) total += fast_exp(logs[i] - top);
    return top + fast_log(total);
}

INLINE double log_uniform(Random *random, double low, double high) {
    return low * fast_exp(uniform(random) * fast_log(high / low));
}

/* Change the shapes `a` of a partner and `b` of a subject by a step of `kind`, in which the point
 * that is a `share` of the way from `a` to `b` stays. Gives what is known of the log ratio. */
static double displace(Walk *w, int kind, double share, double finest, double *a, double *b) {
    Random *random = &w->random;
    double offset[D], length = 0, logs = 0;
    EACH(d, D) length += square(offset[d] = normal(random)), offset[d] *= w->scales->widths[d];
    if (kind == JUMP || kind == DEATH || kind == PAIR_DEATH) logs += log_newcomer(w, b);
    if (kind == JUMP || kind == BIRTH || kind == PAIR_BIRTH)
        newcomer(w, b), logs -= log_newcomer(w, b);
    if (kind == STEP) {
        double stride = log_uniform(random, finest, larger(0.7, 3 * finest));
        EACH(d, D) b[d] += stride * offset[d];
    } else if (kind == STRETCH) {
        double log_factor = normal(random) * log_uniform(random, GENTLEST, ROUGHEST);
        EACH(d, D) {
            double pull = (1 - fast_exp(log_factor)) * (b[d] - a[d]);
            a[d] += share * pull, b[d] -= (1 - share) * pull;
        }
        logs += D * log_factor;
    } else if (kind == SPLIT) {
        double scale = log_uniform(random, NEAREST, FARTHEST) / sqrt(length);
        EACH(d, D) b[d] = a[d] + (1 - share) * scale * offset[d], a[d] -= share * scale * offset[d];
        logs -= log_apart(w, a, b);
    } else if (kind == MERGE) {
        EACH(d, D) a[d] += share * (b[d] - a[d]);
    } else if (kind == PAIR_BIRTH) {
        EACH(d, D) a[d] = b[d] + offset[d];
        logs -= log_paired(w, a, b);
    } else if (kind == PAIR_DEATH) {
        logs += log_paired(w, a, b);
    } else if (kind == PAIR_JUMP) {
        if (!w->held) return -INFINITY;
        const double *pair = pair_of(w, one_of(random, w->listed));
        const double *jitter = w->scales->jitters[one_of(random, JITTERS)];
        int64_t turn = one_of(random, 2);
        logs += log_library(w, a, b);
        EACH(d, D) a[d] = pair[turn * D + d] + jitter[d] * normal(random);
        EACH(d, D) b[d] = pair[(1 - turn) * D + d] + jitter[d] * normal(random);
        logs -= log_library(w, a, b);
    }
    return logs;
}

/* A random slot that is `alive` or not, other than `taken`; -1 if there is none. */
static int pick(Walk *w, const Group *g, bool alive, int taken) {
    int slots[K], found = 0;
    EACH(s, K) if (g->alive[s] == alive && s != taken) slots[found++] = s;
    return found ? slots[one_of(&w->random, found)] : -1;
}

/* One Metropolis-Hastings step, and whether it was accepted. If the count changes, `turned` [D] is
 * the shape that came or went. */
static bool step(Walk *w, Group *old, double finest, double *turned) {
    Random *random = &w->random;
    int kind = categorical(random, w->scales->kinds[between(w->usual, 0, 2)], KINDS);
    int change = CHANGE[kind];
    if (old->count < LEAST[kind] || old->count + change > w->most) return false;
    if (w->by_count[old->count + change] == -INFINITY) return false;
    int subject = pick(w, old, change <= 0, -1), partner = pick(w, old, change < 2, subject);
    bool joint = kind == STRETCH || kind == SPLIT || kind == MERGE;
    double share = joint ? larger(0, 1 - uniform(random) / BOTH) : 0, nobody[D], damped = 1;
    bool both = share > 0 || kind == STRETCH || kind >= PAIR_BIRTH;
    bool held = uniform(random) < HELD, all = uniform(random) < TOGETHER, moved[K] = {0}, free[K];
    int passes = uniform(random) < CAREFUL ? PASSES : 1, freed = 0;
    bool newton = kind == STEP && uniform(random) < NEWTON; /* the subject too is just refitted */

    Group new = *old;
    double *a = partner < 0 ? nobody : new.shape[partner], *b = new.shape[subject];
    double log_ratio = newton ? 0 : displace(w, kind, share, finest, a, b);
    new.count += change, new.alive[subject] = change >= 0, moved[subject] = change >= 0 && !newton;
    if (both) new.alive[partner] = moved[partner] = kind != PAIR_DEATH;
    EACH(s, K) {
        free[s] = new.alive[s] && !moved[s] && (newton || (!held && (all || s == partner)));
        freed += free[s];
    }
    if (!(log_ratio > -INFINITY)) return false;
    EACH(s, K) if (moved[s] && interval_of(w, new.shape[s]) < 0) return false;
    /* A split that is followed by a refit places the subject by where the partner was before. */
    bool later = kind == MERGE && free[partner];
    if (kind == MERGE && !later)
        log_ratio += log_apart(w, old->shape[partner], old->shape[subject]);
    if (!(log_ratio > -INFINITY)) return false;
    place(w, &new, moved, old, old);

    Factor f;
    double x[WIDEST], noise[WIDEST], *shift;
    if (newton && uniform(random) < 0.5) passes = 1, damped = log_uniform(random, DAMPED, 1);
    if (freed) {
        if (!aim(w, &new, free, passes, damped, old, old, &f)) return false;
        int first = f.size - freed * D;
        for (int i = first; i < f.size; i++) noise[i] = normal(random);
        solve(&f, first, noise, x), log_ratio -= log_gaussian(&f, first, x), shift = x + first;
        EACH(s, K) if (free[s]) {
            EACH(d, D) new.shape[s][d] += *shift++ * damped * w->scales->reach[d];
            if (interval_of(w, new.shape[s]) < 0) return false;
        }
        if (later) log_ratio += log_apart(w, a, old->shape[subject]);
        if (!(log_ratio > -INFINITY)) return false;
        place(w, &new, free, old, old);
    }
    /* An amplitude that is pressed against its prior's bound would seldom survive a new draw. */
    bool gentle = !change && w->gentle && uniform(random) < w->gentle;
    weigh(w, &new, gentle ? log_uniform(random, SHORTEST, 1) : 1);
    double margin = new.log_weight - old->log_weight + log_ratio - fast_log(uniform(random));
    if (!(margin > -freed * D * SHARPEST)) return false;
    if (freed) {
        Group back = *old;
        EACH(s, K) if (free[s]) {
            memcpy(back.shape[s], new.shape[s], sizeof back.shape[s]), back.block[s] = new.block[s];
            memcpy(back.coefficients[s], new.coefficients[s], sizeof back.coefficients[s]);
        }
        EACH(s, K) if (free[s]) measure(w, &back, s);
        if (!aim(w, &back, free, passes, damped, old, &new, &f)) return false;
        int first = f.size - freed * D;
        shift = x + first;
        EACH(s, K) if (free[s]) EACH(d, D)
            *shift++ = (old->shape[s][d] - back.shape[s][d]) / (damped * w->scales->reach[d]);
        margin += log_gaussian(&f, first, x);
    }
    if (!(margin > 0)) return false;
    if (change && turned) memcpy(turned, b, D * sizeof(double));
    *old = new;
    return true;
}

/* Take `g`, which has all but its series, through so many `steps`; `turns` is [steps, D] or NULL.
 * Gives the number accepted, and sets the `gain` in log-likelihood that the linear model sees. */
static int64_t walk(Walk *w, Group *g, int64_t steps, double *turns, double *gain) {
    bool alive[K];
    int64_t accepted = 0;
    *gain = 0, g->count = 0;
    EACH(s, K) g->count += alive[s] = g->alive[s], g->block[s] = 2;
    EACH(s, K) if (alive[s] && interval_of(w, g->shape[s]) < 0) return 0;
    /* The order of the individuals does not count, and the Gaussians are normalised. */
    double orders = 0;
    EACH(n, K) orders += fast_log(n + 1), w->by_count[n + 1] += (n + 1) * L * LOG_TURN / 2 - orders;
    Group blank = *g;
    place(w, g, alive, &blank, &blank), weigh(w, g, 0);
    double before = fit(g), power = dot(w->data, w->data, w->m) - w->m;
    /* The loudest source that the data could hold is placed to one part in its SNR. */
    double finest = 1 / sqrt(larger(4, w->beta * power));
    EACH(t, steps) accepted += step(w, g, finest, turns ? turns + t * D : NULL);
    *gain = fit(g) - before;
    return accepted;
}
