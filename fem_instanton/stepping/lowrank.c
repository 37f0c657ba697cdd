/* Sherman and Morrison's formula, once for each term of rank one that an integral adds to W. */

/* Turns x, a solution with the sparse part, into one with the first `count` terms too. */
static int add_terms(const Stepper *s, const LowRank *it, int transpose, int count, double *x) {
  for (int j = 0; j < count; j++) {
    double weight;
    TRY(dot(s, s->owned, it->factors[!transpose] + j * s->size, x, &weight));
    add(s->owned, x, x, -weight, it->solved[transpose] + j * s->size);
  }
  return 0;
}

/* The same with all terms, if there are any. `op` is the solve that gave x. */
static int amend(const Stepper *s, LowRank *it, const Operator *op, int transpose, double *x) {
  if (!it) return 0;
  for (int j = it->ready[transpose]; j < it->rank; j = ++it->ready[transpose]) {
    double *solved = it->solved[transpose] + j * s->size, overlap;
    memcpy(it->work, it->factors[transpose] + j * s->size, s->size * sizeof *x);
    for (int k = 0; k < s->fixed_count; k++) it->work[s->fixed[k]] = 0;
    TRY(apply(s, op, it->work, solved) || add_terms(s, it, transpose, j, solved));
    TRY(dot(s, s->owned, it->factors[!transpose] + j * s->size, solved, &overlap));
    scale(s->owned, solved, 1 / (1 + overlap));
  }
  return add_terms(s, it, transpose, it->rank, x);
}

/* Assembles the terms of -d F' at a stage's state. */
static int assemble_terms(const Stepper *s, LowRank *it, Form **forms, int n, int i, double time) {
  if (!it) return 0;
  for (int side = 0; side < 2; side++) {
    it->ready[side] = 0;
    zero(it->rank * s->size, it->factors[side]);
    for (int j = 0; j < it->rank; j++) {
      assemble(forms[2 * j + side], n, i, time, it->factors[side] + j * s->size);
      TRY(halo(s, it->factors[side] + j * s->size, 1));
    }
  }
  scale(it->rank * s->size, it->factors[0], -s->d);
  return 0;
}
