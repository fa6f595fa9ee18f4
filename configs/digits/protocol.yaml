# Aurora-2's front end and back end, as its own scripts have them, on strings of its lengths. Other files build on it.
data: {strings: aurora}
front_end: {delta_window: 3, acc_window: 2}
hmm: {training: baum-welch, variance_floor: 0.01, penalties: [0]}
