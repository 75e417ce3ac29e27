/* The births and deaths of faint_turnover.py, chain by chain. It follows the traced `template`. */

typedef struct {
    int64_t seed, chains, slots, newcomers, m, cached;
    double loudest;                 /* the power from which an individual is left alone */
    const double *k, *axis, *scale; /* [m / STRIDE] and [m] */
    const double *log_counts;       /* [S + 1] the prior of each count of unordered individuals */
    const double *offered, *odds;   /* [C, N, P], and their log prior over birth density [C, N] */
    const double *beta;             /* [C] */
    const bool *chosen;             /* [C] */
    double *values, *worth;         /* [C, S, P], and the same ratio [C, S] */
    bool *alive;                    /* [C, S] */
    double *residual, *each;        /* [C, m], [C, S, m] */
    float *single;                  /* as `each`, if they are `cached` */
    double *power;                  /* [C, S] of `each` */
    int64_t *tally;                 /* [2] steps tried and accepted */
} Given;

int run(const Given *g) {
    int64_t m = g->m, slots = g->slots, faint[slots];
    double *restrict fresh = malloc(m * sizeof(double));
    if (!fresh) return 1;
    EACH(c, g->chains) if (g->chosen[c]) {
        Random random = stream(g->seed, c);
        double *restrict residual = g->residual + c * m, *power = g->power + c * slots;
        double *worth = g->worth + c * slots;
        bool *alive = g->alive + c * slots, written[slots];
        int64_t count = 0, few = 0;
        EACH(s, slots) {
            count += alive[s], written[s] = false;
            if (alive[s] && power[s] < g->loudest) faint[few++] = s;
        }
        EACH(t, g->newcomers) {
            /* Each step is a birth or a death, so half of the newcomers go unused. */
            bool born = uniform(&random) < 0.5;
            int64_t fewer = count - !born, offer = c * g->newcomers + t, which = few, slot = 0;
            g->tally[0]++;
            if (born ? count == slots || !(g->odds[offer] > -INFINITY) : !few) continue;
            double *own = fresh, own_power, own_worth = g->odds[offer];
            if (born) {
                while (alive[slot]) slot++;
                template(g->k, g->offered + offer * P, g->axis, m / STRIDE, fresh);
                VECTOR EACH(i, m) fresh[i] *= g->scale[i];
                if (!((own_power = dot(fresh, fresh, m)) < g->loudest)) continue;
            } else {
                slot = faint[which = one_of(&random, few)];
                own = g->each + (c * slots + slot) * m;
                own_power = power[slot], own_worth = worth[slot];
            }
            double sign = born ? 1 : -1, gain = dot(own, residual, m) - sign * own_power / 2;
            double log_birth = g->log_counts[fewer + 1] - g->log_counts[fewer] + own_worth;
            log_birth += g->beta[c] * gain - fast_log(few + born);
            if (!(fast_log(uniform(&random)) < sign * log_birth)) continue;
            VECTOR EACH(i, m) residual[i] -= sign * own[i];
            g->tally[1]++, alive[slot] = born, written[slot] = true, count = fewer + born;
            if (!born) { faint[which] = faint[--few]; continue; }
            memcpy(g->each + (c * slots + slot) * m, fresh, m * sizeof(double));
            memcpy(g->values + (c * slots + slot) * P, g->offered + offer * P, P * sizeof(double));
            faint[few++] = slot, power[slot] = own_power, worth[slot] = own_worth;
        }
        EACH(s, slots) if (written[s]) {
            double *each = g->each + (c * slots + s) * m;
            if (!alive[s]) memset(each, 0, m * sizeof(double)), power[s] = 0;
            if (g->cached) EACH(i, m) g->single[(c * slots + s) * m + i] = each[i];
        }
    }
    free(fresh);
    return 0;
}
