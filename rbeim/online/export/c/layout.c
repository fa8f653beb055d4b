/* Short names for the tables. A matrix is stored row after row, and `n` holds the axes' lengths.

   theta holds the affine factors and then the readings of every interpolated group. The state z
   holds the known coefficients (liftings, then initial states) and then the reduced unknowns. */

typedef NAME_answer Answer;
typedef NAME_scratch Work;

#if HAS_SEVERAL_SYSTEMS
#define CELL (cells + work->cell)
#else
#define CELL cells
#endif
#define SIZE (CELL->n.size)
#define KNOWN (CELL->n.known)
#define WIDTH (CELL->n.width)
#define ROWS (CELL->n.rows)
#define FIELDS NAME_FIELDS
#define OUTPUTS NAME_OUTPUTS
#define PARAMETERS NAME_PARAMETERS
#define UNKNOWNS (work->z + KNOWN)
