/* The step of schemes.py and its exact transpose, on FFCx's kernels and PETSc's solves.
   On a small mesh, Python's overhead for each step would cost several times the arithmetic. */

/* Solves with W, or with its transpose. `given` is the solution on the Dirichlet dofs, if not 0. */
static int solve(const Stepper *s, const Sweep *sweep, int transpose, int n, int i, const double *given,
                 double *rhs, double *out) {
  const Operator *op = transpose ? &s->solve_transpose : &s->solve;
  LowRank *terms = sweep->newton ? sweep->newton->exact.low_rank : s->low_rank;
  if (sweep->newton) {
    op = transpose ? &sweep->newton->exact.solve_transpose : &sweep->newton->exact.solve;
    TRY(linearise(s, sweep, n, i, &sweep->newton->exact));
  }
  if (given) {
    double *pull = s->work + 3 * s->size;
    zero(s->size, out);
    for (int k = 0; k < s->fixed_count; k++) out[s->fixed[k]] = given[k];
    TRY(apply(s, &s->lift, out, pull));
    add(s->owned, rhs, rhs, -1, pull);
  }
  for (int k = 0; k < s->fixed_count; k++) rhs[s->fixed[k]] = given ? given[k] : 0;
  return apply(s, op, rhs, out) || amend(s, terms, op, transpose, out) || halo(s, out, 0);
}

static int step_forward(const Stepper *s, const Sweep *sweep, int n) {
  const long size = s->size, m = s->controls;
  double *r = s->work, *k[2] = {r + size, r + 2 * size}, *mk = r + 3 * size;
  double *u = row(sweep->tape, n, 0), *z = sweep->z + n * m, deviation;

  if (sweep->theta) {
    TRY(theta_forward(s, sweep, n, z));
  } else if (sweep->gain) {
    TRY(dot(s, s->owned, sweep->covector + n * s->owned, u, &deviation));
    if (sweep->level) deviation -= sweep->level[n];
    add(m, z, sweep->v + n * m, -deviation, sweep->gain + n * m);
  } else {
    memmove(z, sweep->v + n * m, m * sizeof *z);
  }
  if (sweep->nudging) TRY(nudge_forward(s, sweep, n, u, z));
  for (int j = 0; j < s->noise_count; j++) {
    double *values = row(sweep->noise[j], n, 0);
    TRY(colour(s, j, z, values, 0));
    if (sweep->amplitudes) scale(s->noises[j].size, values, sweep->amplitudes[n]);
  }

  for (int i = 0; i < 2; i++) {
    double *y = row(sweep->tape, n, i + (s->d != 0)); /* an explicit first stage is u itself */
    if (i) add(size, y, u, s->a, k[0]);
    else if (s->d) memcpy(y, u, size * sizeof *y);
    const double *given = sweep->boundary ? sweep->boundary + (2L * n + i) * s->fixed_count : NULL;
    if (sweep->newton && (sweep->nonlinear || sweep->newton->share)) {
      TRY(newton(s, sweep, n, i, given, NULL, k[i]));
    } else {
      TRY(residual(s, sweep, n, i, r));
      if (i && s->c) {
        TRY(apply(s, &s->mass, k[0], mk));
        add(s->owned, r, r, s->c / sweep->dts[n], mk);
      }
      TRY(solve(s, sweep, 0, n, i, given, r, k[i]));
    }
    if (s->d) add(size, y, y, s->d, k[i]);
  }
  double *next = row(sweep->tape, n + 1, 0);
  for (long j = 0; j < size; j++) next[j] = u[j] + s->b[0] * k[0][j] + s->b[1] * k[1][j];
  return 0;
}

/* Takes p, the derivative with respect to the step's result, to that with respect to its u. */
static int step_backward(const Stepper *s, const Sweep *sweep, int n, double *p) {
  const long size = s->size, owned = s->owned, m = s->controls;
  double *r = s->work, *k[2] = {r + size, r + 2 * size}, *ml = r + 3 * size;
  double *gradient = sweep->v + n * m, deviation;

  for (long j = 0; j < owned; j++) k[0][j] = s->b[0] * p[j], k[1][j] = s->b[1] * p[j];
  for (int j = 0; j < s->noise_count; j++) zero(s->noises[j].size, s->noises[j].work);
  for (int i = 1; i >= 0; i--) {
    double *multiplier = row(sweep->tape, n, i);
    if (sweep->newton && sweep->newton->share) {
      TRY(newton(s, sweep, n, i, NULL, k[i], multiplier));
    } else {
      if (s->d && sweep->inhomogeneous) {
        zero(size, multiplier);
        TRY(residual(s, sweep, n, i, r));
        add(owned, k[i], k[i], s->d, r);
      }
      TRY(solve(s, sweep, 1, n, i, NULL, k[i], multiplier));
    }
    TRY(residual(s, sweep, n, i, r));
    add(owned, p, p, 1, r);
    if (i) add(owned, k[0], k[0], s->a, r);
    if (i && s->c) {
      TRY(apply(s, &s->mass_transpose, multiplier, ml));
      add(owned, k[0], k[0], s->c / sweep->dts[n], ml);
    }
    for (int j = 0; j < s->noise_count; j++)
      assemble(sweep->noise_forms[j], n, i, when(s, sweep, n, i), s->noises[j].work);
  }
  for (int j = 0; j < s->noise_count; j++) TRY(colour(s, j, gradient, s->noises[j].work, 1));
  if (sweep->amplitudes) scale(m, gradient, sweep->amplitudes[n]);
  if (sweep->z) add(m, gradient, gradient, 1, sweep->z + n * m);

  if (sweep->theta) {
    TRY(theta_backward(s, sweep, n, gradient, p));
  } else if (sweep->gain) {
    TRY(dot(s, m, sweep->gain + n * m, gradient, &deviation));
    add(owned, p, p, -deviation, sweep->covector + n * owned);
  }
  if (sweep->nudging) TRY(nudge_backward(s, sweep, n, gradient, p));
  if (sweep->costate) memcpy(sweep->costate + n * owned, p, owned * sizeof *p);
  if (sweep->shrunk) {
    TRY(dot(s, owned, p, p, &deviation));
    scale(owned, p, 1 / (sweep->shrunk[n] = deviation > 1e100 ? sqrt(deviation) : 1));
  }
  return 0;
}

int forward(const Stepper *s, const Sweep *sweep) {
  for (int n = 0; n < sweep->steps; n++)
    if (step_forward(s, sweep, n)) return n + 1;
  return 0;
}

int backward(const Stepper *s, const Sweep *sweep, double *p) {
  for (int n = sweep->steps - 1; n >= 0; n--)
    if (step_backward(s, sweep, n, p)) return n + 1;
  return 0;
}
