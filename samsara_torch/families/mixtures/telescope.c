/* The sweeps that telescope.py describes, with the living components packed. */

typedef struct {
    int64_t rows, slots, n, sweeps, splits, most, tied, rate_varies; /* a row is a chain */
    const int64_t *seed;
    double origin, alpha, centre, kappa, shape, hyper_shape, hyper_rate, level, smallness, blur;
    const double *points;      /* [n], less the origin */
    const double *beta;        /* [C], 1 or next to 0 */
    const double *count_table; /* [more than most] */
    const double *chances;     /* [S + 1, max(1, most)] */
    const bool *chosen;        /* [C] */
    double *values;            /* [C, S, 3] */
    bool *alive;               /* [C, S] */
    double *rate, *total;      /* [C] */
} Given;

typedef struct { double weight, mean, variance; } Component;

static const Component EMPTY = {0, 0, 1};

typedef struct {
    const Given *given;
    Random random;
    bool sees; /* the points */
    int64_t count;
    double rate;
    Component *each;
    double **shares; /* [S + 2] rows of weight * density over exp(top); the last two are spare */
    double *top, *rest, *gains; /* [n] */
    double (*sums)[3];          /* [S] of the powers of each component's points */
} Chain;

static void logs_of(const Given *g, Component c, double *restrict logs) {
    double level = fast_log(c.weight / sqrt(c.variance)), slope = -0.5 / c.variance;
    const double *x = g->points;
    level += slope * g->blur;
    VECTOR EACH(i, g->n) logs[i] = level + slope * square(x[i] - c.mean);
}

static void to_shares(const Chain *chain, double *restrict logs) {
    const double *top = chain->top;
    int64_t n = chain->given->n;
    VECTOR EACH(i, n) logs[i] = fast_exp(logs[i] - top[i]);
}

static void share_out(Chain *chain) {
    int64_t n = chain->given->n;
    double *restrict top = chain->top;
    EACH(i, n) top[i] = -INFINITY;
    EACH(j, chain->count) {
        double *logs = chain->shares[j];
        logs_of(chain->given, chain->each[j], logs);
        VECTOR EACH(i, n) top[i] = larger(top[i], logs[i]);
    }
    EACH(j, chain->count) to_shares(chain, chain->shares[j]);
}

/* The sum of the shares of all but two components, since taking those away could cancel. */
static void sum_others(Chain *chain, int64_t first, int64_t second) {
    int64_t n = chain->given->n;
    double *restrict rest = chain->rest;
    clear(rest, n);
    EACH(j, chain->count) if (j != first && j != second) {
        const double *own = chain->shares[j];
        VECTOR EACH(i, n) rest[i] += own[i];
    }
}

static double sum_of_logs(const double *x, int64_t n) {
    double total = 0, last = 1;
    int64_t q = n / 4;
    SUMMING(total) EACH(i, q) total += fast_log(x[i] * x[q + i] * x[2 * q + i] * x[3 * q + i]);
    for (int64_t i = 4 * q; i < n; i++) last *= x[i];
    return total + fast_log(last);
}

static double log_prior(const Chain *chain, Component c) {
    const Given *g = chain->given;
    double ratio = chain->rate / c.variance, kappa = g->tied ? g->kappa / c.variance : g->kappa;
    return g->shape * fast_log(ratio) - ratio - (1 + 0.5 * g->tied) * fast_log(c.variance)
        - kappa / 2 * square(c.mean + g->origin - g->centre) + (g->alpha - 1) * fast_log(c.weight);
}

static void swap(double **a, double **b) { double *kept = *a; *a = *b; *b = kept; }

static void split_or_merge(Chain *chain) {
    const Given *g = chain->given;
    Random *random = &chain->random;
    bool split = uniform(random) < 0.5;
    int64_t first = one_of(random, chain->count), second = -1, fewer = chain->count - !split;
    if (fewer < 1 || fewer >= g->most || fewer >= g->slots) return;
    Component whole, lower, upper, *each = chain->each;
    double share, ratio, inner;
    if (split) {
        double apart = uniform(random), a = uniform(random), b = uniform(random);
        ratio = larger(smaller(a, b), smaller(larger(a, b), uniform(random)));
        whole = each[first], share = uniform(random), inner = whole.variance * (1 - apart * apart);
        double distance = apart * sqrt(whole.variance / (share * (1 - share)));
        double sum = inner / (share * ratio + (1 - share) * (1 - ratio));
        lower.weight = whole.weight * share, lower.mean = whole.mean - (1 - share) * distance;
        upper.weight = whole.weight * (1 - share), upper.mean = whole.mean + share * distance;
        lower.variance = sum * ratio, upper.variance = sum * (1 - ratio);
        EACH(j, chain->count)
            if (j != first && each[j].mean > lower.mean && each[j].mean < upper.mean) return;
    } else {
        EACH(j, chain->count)
            if (each[j].mean > each[first].mean && (second < 0 || each[j].mean < each[second].mean))
                second = j;
        if (second < 0) return;
        lower = each[first], upper = each[second], whole.weight = lower.weight + upper.weight;
        share = lower.weight / whole.weight;
        ratio = lower.variance / (lower.variance + upper.variance);
        inner = share * lower.variance + (1 - share) * upper.variance;
        whole.mean = upper.mean + share * (lower.mean - upper.mean);
        whole.variance = inner + share * (1 - share) * square(upper.mean - lower.mean);
    }
    double jacobian = whole.weight * sqrt(whole.variance / (share * (1 - share)));
    jacobian *= square(lower.variance + upper.variance) / inner;
    double log_split = fast_log(fewer * jacobian / (6 * ratio * (1 - ratio))) + g->level;
    log_split += log_prior(chain, lower) + log_prior(chain, upper) - log_prior(chain, whole);
    log_split += g->count_table[fewer + 1] - g->count_table[fewer];

    double **shares = chain->shares, **spare = shares + g->slots;
    logs_of(g, split ? lower : whole, spare[0]), to_shares(chain, spare[0]);
    if (split) logs_of(g, upper, spare[1]), to_shares(chain, spare[1]);
    if (chain->sees) {
        sum_others(chain, first, second);
        const double *one = split ? shares[first] : spare[0], *rest = chain->rest;
        const double *a = split ? spare[0] : shares[first], *b = split ? spare[1] : shares[second];
        double *restrict gains = chain->gains;
        VECTOR EACH(i, g->n) gains[i] = (a[i] + b[i] + rest[i]) / (one[i] + rest[i]);
        log_split += sum_of_logs(gains, g->n);
    }
    if (!(isfinite(log_split) && fast_log(uniform(random)) < (split ? log_split : -log_split)))
        return;
    each[first] = split ? lower : whole, swap(&shares[first], &spare[0]);
    if (split) each[fewer] = upper, swap(&shares[fewer], &spare[1]);
    else each[second] = each[fewer], swap(&shares[second], &shares[fewer]);
    chain->count = fewer + split;
}

/* A component, given the `number` of its points and the sums of their `first` and `second` powers
 * about its present mean. Its weight is not yet normalised. */
static Component drawn(Chain *chain, Component c, double number, double first, double second) {
    const Given *g = chain->given;
    Random *random = &chain->random;
    double centre = g->centre - g->origin - c.mean;
    double gamma = gamma_draw(random, g->shape + number / 2);
    double precision = g->tied ? 1 : 1 / c.variance, sureness = number * precision + g->kappa;
    double shift = (first * precision + g->kappa * centre) / sureness;
    if (!g->tied) shift += normal(random) / sqrt(sureness);
    double scatter = larger(0, second + shift * (number * shift - 2 * first)) + number * g->blur;
    scatter += g->tied * g->kappa * square(shift - centre);
    c.variance = (chain->rate + scatter / 2) / gamma;
    if (g->tied) shift += normal(random) * sqrt(c.variance / sureness);
    c.weight = gamma_draw(random, g->alpha + number), c.mean += shift;
    return c;
}

static void birth_or_death(Chain *chain) {
    const Given *g = chain->given;
    Random *random = &chain->random;
    bool born = uniform(random) < 0.5;
    int64_t n = g->n, fewer = chain->count - !born;
    int64_t at = born ? fewer : one_of(random, chain->count);
    if (fewer < 1 || fewer >= g->most) return;
    Component *each = chain->each;
    double **shares = chain->shares, rest = 0, b = g->smallness + fewer;
    if (born) {
        each[at] = drawn(chain, EMPTY, 0, 0, 0);
        each[at].weight = expm1(-fast_log(uniform(random)) / b);
        logs_of(g, each[at], shares[at]), to_shares(chain, shares[at]);
    }
    EACH(j, chain->count) rest += j == at ? 0 : each[j].weight;
    double odds = each[at].weight / rest, log_rest = -log1p(odds);
    double log_w = fast_log(odds) + log_rest;
    double log_birth = g->count_table[fewer + 1] - g->count_table[fewer] - fast_log(b);
    log_birth += (g->alpha - 1) * log_w + (g->alpha * fewer - b) * log_rest;
    if (chain->sees) {
        sum_others(chain, at, -1);
        const double *own = shares[at], *others = chain->rest;
        double *restrict gains = chain->gains;
        VECTOR EACH(i, n) gains[i] = 1 + own[i] / others[i];
        log_birth += sum_of_logs(gains, n) + n * log_rest;
    }
    if (!(isfinite(log_birth) && fast_log(uniform(random)) < (born ? log_birth : -log_birth)))
        return;
    double mass = born ? rest + each[at].weight : rest, shift = fast_log(mass);
    if (!born) each[at] = each[fewer], swap(&shares[at], &shares[fewer]);
    chain->count = fewer + born;
    EACH(j, chain->count) each[j].weight /= mass;
    EACH(i, n) chain->top[i] -= shift;
}

static void allocate_and_draw(Chain *chain) {
    const Given *g = chain->given;
    int64_t n = g->n, holding = 0, count = chain->count;
    double (*sums)[3] = chain->sums, precisions = 0, mass = 0, *restrict left = chain->rest;
    sum_others(chain, -1, -1);
    EACH(i, n) left[i] *= uniform(&chain->random);
    for (int64_t j = 0; j < count && chain->sees; j++) {
        const double *own = chain->shares[j], *x = g->points, mean = chain->each[j].mean;
        double number = 0, first = 0, second = 0, margin = j == count - 1 ? INFINITY : 0;
        SUMMING(number, first, second) EACH(i, n) {
            double after = left[i] - own[i], held = (left[i] >= 0) & (after < margin) ? 1.0 : 0.0;
            double offset = held * (x[i] - mean);
            number += held, first += offset, second += offset * offset, left[i] = after;
        }
        if (number == 0) continue;
        sums[holding][0] = number, sums[holding][1] = first, sums[holding][2] = second;
        precisions += 1 / chain->each[j].variance, chain->each[holding++] = chain->each[j];
    }
    if (count <= g->most)
        count = 1 + categorical(&chain->random, g->chances + holding * g->most, g->most);
    /* The empty components are integrated out of the rate's draw, and drawn after it. */
    if (g->rate_varies) {
        chain->rate = gamma_draw(&chain->random, g->hyper_shape + g->shape * holding);
        chain->rate /= g->hyper_rate + precisions;
    }
    EACH(j, count) {
        Component *c = chain->each + j;
        if (j < holding) *c = drawn(chain, *c, sums[j][0], sums[j][1], sums[j][2]);
        else *c = drawn(chain, EMPTY, 0, 0, 0);
        mass += c->weight;
    }
    EACH(j, count) chain->each[j].weight /= mass;
    chain->count = count;
}

static int64_t room(const Given *g) { return (g->slots + 5) * g->n + 7 * (g->slots + 2); }

static void work(const Given *g, int64_t c, double *scratch) {
    if (!g->chosen[c]) return;
    int64_t n = g->n, slots = g->slots;
    Component *each = (Component *)(scratch + (slots + 5) * n);
    double **shares = (double **)(each + slots + 2);
    EACH(j, slots + 2) shares[j] = scratch + (3 + j) * n;
    Chain chain = {g, stream(g->seed, c), g->beta[c] > 0.5, 0, g->rate[c], each, shares};
    chain.top = scratch, chain.rest = scratch + n, chain.gains = scratch + 2 * n;
    chain.sums = (double (*)[3])(shares + slots + 2);
    Component *stored = (Component *)g->values + c * slots;
    bool *alive = g->alive + c * slots;
    EACH(j, slots) if (alive[j]) each[chain.count] = stored[j], each[chain.count++].mean -= g->origin;
    share_out(&chain);
    EACH(sweep, g->sweeps) {
        EACH(step, g->splits) split_or_merge(&chain), birth_or_death(&chain);
        allocate_and_draw(&chain), share_out(&chain);
    }
    EACH(j, slots) alive[j] = j < chain.count;
    EACH(j, chain.count) stored[j] = each[j], stored[j].mean += g->origin;
    sum_others(&chain, -1, -1);
    double total = sum_of_logs(chain.rest, n) - n * LOG_TURN / 2;
    EACH(i, n) total += chain.top[i];
    g->rate[c] = chain.rate, g->total[c] = total;
}
