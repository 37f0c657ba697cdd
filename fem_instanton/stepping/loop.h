/* The data of the compiled time loop. kernels.py and stepper.py fill them in. */

/* Values over time: those of step n and stage i start at data + n * step + i * stage.
   With step = 0 nothing is recorded. */
typedef struct { double *data; long step, stage; } Tape;

/* Copies `width` values for each entity from a tape to `offset` in a kernel's input. */
typedef struct { Tape *tape; int *dofs; int width, offset; } Gather;

/* An FFCx kernel with the entities that it runs over. */
typedef struct {
  void *tabulate;
  int entities, sides;        /* an interior facet has 2 sides */
  int lanes;                  /* so many entities share a row of each table, interleaved */
  int *local;                 /* local facet or vertex number of each side, or NULL */
  unsigned char *permutation; /* of each side's quadrature points, or NULL */
  Gather *inputs;
  int input_count, input_width;
  double *x;                  /* each entity's own copy of its nodes' coordinates */
  int x_width;
  int *dofs, width;           /* where the result goes */
  double *constants;
  int time;                   /* the position of t among the constants, or -1 */
} Integral;

/* A sparse matrix that stands for the terms which are linear in one tape. Each of its slices has
   LANES `rows`, whose entries are interleaved and padded with zeros. */
typedef struct { Tape *tape; int slices, *starts, *rows, *columns; double *values; } Product;

/* An integral of the state: a form whose `value` other forms read. */
typedef struct { const struct Form *form; double *value; } Functional;

typedef struct Form {
  Integral *integrals; int count;
  Product *products; int product_count;
  Functional *functionals; int functional_count; /* each after those that it reads */
  double *share;      /* this rank's, of a functional */
  void *shares, *sum; /* the Vec of all ranks' shares, or NULL in serial; and VecSum */
} Form;

/* The terms left right^T that integrals add to W. Each array has `rank` rows of local values. */
typedef struct {
  int rank, ready[2];             /* so many rows of `solved` are up to date */
  double *factors[2], *solved[2]; /* the left ones, and the right ones for the transpose */
  double *work;                   /* 2 rows */
} LowRank;

/* A PETSc call function(object, in, out), such as MatMult or KSPSolve, and its two Vecs. */
typedef struct { void *function, *object, *in, *out, *reason; } Operator;

/* PETSc's entry points. They are looked up at run time, so no headers are needed. */
typedef struct {
  void *place, *reset, *ghost_begin, *ghost_end, *sum, *read, *restore_read, *write, *restore_write;
  void *set_values, *snes_solve, *snes_reason, *shell_context, *pc_reuse, *pc_set_up;
} Petsc;

/* Maps the `count` controls at `offset` in a step to the `size` local values of one noise, of which
   the last is zero. Where the map is a `diagonal`, that saves a call of PETSc. A coloured noise
   takes the diagonal, then a solve with `smooth`, and then the map. */
typedef struct {
  Operator map, transpose, smooth;
  long offset, count, size;
  double *work, *diagonal, *scratch; /* scratch: 2 * count */
} Noise;

typedef struct {
  Petsc petsc;
  void *ghosted, *summand; /* Vecs for halos and for sums over ranks; NULL in serial */
  long owned, size, controls;
  int *fixed, fixed_count; /* Dirichlet dofs */
  double a, b[2], c, d, nodes[2];
  Operator mass, mass_transpose, solve, solve_transpose;
  Operator lift; /* the product with W before its Dirichlet rows and columns are cleared */
  LowRank *low_rank; /* or NULL */
  Noise *noises;
  int noise_count;
  double *work; /* 4 * size + controls */
} Stepper;

struct Sweep;

/* A solver with a stage's matrix, as that was at some earlier time. */
typedef struct {
  Operator solve, solve_transpose;
  void *matrix;
  void *kept; /* the PC, if it keeps its factors when the matrix changes */
  LowRank *low_rank; /* the terms that go with that matrix, or NULL */
  double dt;  /* that of the matrix, or 0 if a new one is due */
  long owner; /* the `serial` of the last to use it */
} Factors;

/* The solver of a fully implicit scheme's stages, and the stage that it is at. */
typedef struct {
  void *snes, *unknown;
  Factors exact, shared; /* the second may be rougher, and quicker */
  Factors *kept;         /* one for each of the first `kept_count` steps */
  int kept_count;
  long serial;
  Form *jacobian, **terms; /* the second: both factors of each term of rank one */
  double *entries, *mass; /* the matrix's: of all cells, then of the mass, then the Dirichlet ones */
  long cell_entries, mass_entries;
  int fields, *field_of;
  double tolerance, contraction; /* the error to allow, and the rate that asks for a new matrix */
  double share; /* of a solution's news, which may be allowed too; derivatives are then iterated */
  int iterations; /* the most of such a loosened stage without SNES; 0 if options ask for SNES */
  const Stepper *stepper;
  const struct Sweep *sweep;
  Factors *factors;
  const double *rhs; /* of a backward stage, or NULL */
  int step, stage, careful, fresh, converged;
  double rate, span, first_residual; /* the contraction to expect; what the solution scales with */
  double *guess, *news;              /* an earlier sweep's solution, or NULL; and the change of it */
  double *base, *trial, *solution, *changes;
} Newton;

/* The noise's forcing sigma, and its adjoint, which takes a momentum to a noise. */
typedef struct {
  double *momentum, **etas; /* where the forms read them */
  Form *sigma, **sigma_star;
} Forcing;

/* Coordinates in which the unknown is theta times `scale`, and the noise is sigma* theta. */
typedef struct {
  Forcing *forcing;
  double *unknown, *gradient, *scale;
  Form *bend; /* sigma's derivative by the state, or NULL */
} Theta;

/* Takes strength sigma* M weights (u - reference) / volumes from the noise of each step. */
typedef struct { Forcing *forcing; double *reference, *strengths, *weights, *volumes; } NudgingTerm;

/* One pass over the steps. A tangent pass is a forward pass with the differentiated form, and
   a second-order adjoint is a backward pass with the differentiated adjoint forms. */
typedef struct Sweep {
  int steps;
  double *times, *dts; /* of each step: its start and its length */
  double *amplitudes;  /* of each step's noise, or NULL */
  Form *form;
  Tape *tape;         /* forward: u and the stages; backward: the stages' multipliers */
  Tape **noise;       /* forward: where each noise's values go */
  Form **noise_forms; /* backward: the derivative with respect to each noise */
  double *v;          /* forward: the optimiser's unknown; backward: its gradient */
  double *z;          /* forward: the whitened noise; backward: a term to add, or NULL */
  double *costate;    /* backward: receives the derivative with respect to each u, or NULL */
  double *shrunk;     /* backward: receives what p is divided by after each step, or NULL */
  double *boundary;   /* forward: K on the Dirichlet dofs, for each step and stage, or NULL */
  int inhomogeneous;  /* backward: the form does not vanish with the multiplier */
  /* Coordinates: z = v - gain (covector . u - level), or what `theta` makes of u. */
  double *gain, *covector, *level;
  NudgingTerm *nudging; /* a further feedback, or NULL */
  Theta *theta;
  Newton *newton; /* replaces the constant W */
  double *guesses; /* its solutions in an earlier sweep, or NULL; backward: receives the new ones */
  int nonlinear;  /* forward: the form is the model's own, and not its tangent */
} Sweep;

/* Rows that each set x[target] to a weighted sum of values of x, one after the other. */
typedef struct { int count, *targets, *starts, *columns; double *values; } Substitution;

/* RUNS runs at once. `work` has their states, the stage's, the next, and what `stages` act on. */
typedef struct { Form *form; Substitution stages[2]; double dt, *work, **etas, *z; } Ensemble;

/* Any number of runs under the noise mean + strength xi, where `mean` may be NULL. `seen` receives
   each `stride`th state. All but `mean` have the run as their first index. */
typedef struct { long runs, steps, stride; double strength; float *xi; double *starts, *mean, *seen; } Advance;

int forward_runs(const Stepper *s, const Ensemble *e, const Advance *a);
void nearest(long rows, long size, long rank, long count, const double *x, const double *basis, const double *points, int *found);
void assemble(const Form *form, long step, int stage, double time, double *out);
int colour(const Stepper *s, int noise, double *z, double *values, int transpose);
int halo(const Stepper *s, double *values, int reverse);
int newton_residual(void *snes, void *unknown, void *out, void *context);
int newton_jacobian(void *snes, void *unknown, void *matrix, void *factored, void *context);
int newton_step(void *pc, void *in, void *out);
int newton_test(void *snes, long its, double xnorm, double ynorm, double fnorm, int *reason, void *context);

/* Both return 0, or 1 + the step at which a solve failed. */
int forward(const Stepper *s, const Sweep *sweep);
int backward(const Stepper *s, const Sweep *sweep, double *p);
