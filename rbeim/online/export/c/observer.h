typedef struct {
    double outputs[NAME_OUTPUTS ? NAME_OUTPUTS : 1];
    double coefficients[NAME_SIZE]; /* in the modes, which are orthonormal in L2 */
    double residuals[NAME_SENSORS]; /* each reading less that of the recovered field */
#if HAS_PRIOR
    /* Standard deviations, given the readings. None of them is a bound. */
    double output_errors[NAME_OUTPUTS ? NAME_OUTPUTS : 1], error;
    double parameters[NAME_PARAMETERS], parameter_errors[NAME_PARAMETERS];
    double misfit; /* the readings' distance from the model's states, in standard deviations */
    int plausible; /* 0 if no state of the model explains the readings: the errors are too small */
#else
    double amplification; /* the field's error per unit of the noise's standard deviation */
    double noise_free_error; /* the largest from exact readings, over a sample of fields */
#endif
} NAME_answer;

/* It must be zero before the first call, as a static one is. It then keeps the map for the sensors
   that are alive, so only a call at which they change takes long. Its members are private. */
@WORK

@LABELS

/* From one reading for each sensor. NaN marks a dead sensor. */
int NAME_observe(const double *readings, NAME_answer *answer, NAME_work *work);
