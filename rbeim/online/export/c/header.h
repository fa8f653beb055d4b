/* Exported by rbeim. It is C99, needs only libm, allocates nothing and keeps no state of its own.
   Any number of threads may call it at once, each with its own work. */

@ABOUT

#ifndef NAME_INCLUDED
#define NAME_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

@SIZES

/* What a call returns. After any status but 0, every number in the answer is NaN. */
@STATUSES

/* A status in words. */
const char *NAME_message(int status);

@INTERFACE
#if HAS_BASIS

/* Write the field over all dofs: NAME_DOFS numbers. */
void NAME_field(const NAME_answer *answer, double *field);
#endif

#ifdef __cplusplus
}
#endif

#endif
