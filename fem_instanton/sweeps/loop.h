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
  int *local;                 /* local facet or vertex number of each side, or NULL */
  unsigned char *permutation; /* of each side's quadrature points, or NULL */
  Gather *inputs;
  int input_count, input_width;
  double *x;                  /* each entity's own copy of its nodes' coordinates */
  int x_width;
  int *dofs, width;           /* where the result goes */
} Integral;

typedef struct {
  Integral *integrals;
  int count;
  double *constants;
  int time; /* the position of t among the constants, or -1 */
} Form;

/* A PETSc call function(object, in, out), such as MatMult or KSPSolve, and its two Vecs. */
typedef struct { void *function, *object, *in, *out, *reason; } Operator;

/* PETSc's entry points. They are looked up at run time, so no headers are needed. */
typedef struct { void *place, *reset, *ghost_begin, *ghost_end, *sum; } Petsc;

/* Maps the controls at `offset` in a step to the `size` local values of one noise, of which the
   last is zero. Where the map is a `diagonal`, that saves a call of PETSc. */
typedef struct { Operator map, transpose; long offset, size; double *work, *diagonal; } Noise;

typedef struct {
  Petsc petsc;
  void *ghosted, *summand; /* Vecs for halos and for sums over ranks; NULL in serial */
  long owned, size, controls;
  int *fixed, fixed_count; /* Dirichlet dofs */
  double a, b[2], c, d, nodes[2], dt, t0;
  Operator mass, solve, solve_transpose;
  Noise *noises;
  int noise_count;
  double *work; /* 4 * size */
} Stepper;

/* One pass over the steps. A tangent pass is a forward pass with the differentiated form, and
   a second-order adjoint is a backward pass with the differentiated adjoint forms. */
typedef struct {
  int steps;
  Form *form;
  Tape *tape;         /* forward: u and the stages; backward: the stages' multipliers */
  Tape **noise;       /* forward: where each noise's values go */
  Form **noise_forms; /* backward: the derivative with respect to each noise */
  double *v;          /* forward: the optimiser's unknown; backward: its gradient */
  double *z;          /* forward: the whitened noise; backward: a term to add, or NULL */
  double *costate;    /* backward: receives the derivative with respect to each u, or NULL */
  int inhomogeneous;  /* backward: the form does not vanish with the multiplier */
  /* Coordinates: z = v - gain (covector . u - level), or whatever `steer` makes of v and u. */
  double *gain, *covector, *level;
  int (*steer)(int step);
  int (*solve)(int step, int stage, double *rhs, double *out); /* replaces the constant W */
} Sweep;

void assemble(const Form *form, long step, int stage, double time, double *out);
int colour(const Stepper *s, int noise, double *z, double *values, int transpose);
int halo(const Stepper *s, double *values, int reverse);

/* Both return 0, or 1 + the step at which a solve or a callback failed. */
int forward(const Stepper *s, const Sweep *sweep);
int backward(const Stepper *s, const Sweep *sweep, double *p);
