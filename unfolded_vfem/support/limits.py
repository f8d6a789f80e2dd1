"""Sizes beyond which input is refused, before any memory is taken. All are far above real use."""

MAX_STATES = 256
MAX_OUTPUTS = 8  # generators of a code
MAX_USERS = 1024
MAX_CHIPS = 4096
MAX_TAPS = 256
MAX_SUBCARRIERS = 1 << 14
MAX_OFDM_SYMBOLS = 2048
MAX_COEFFICIENTS = 2048  # of all users' channels to one antenna, in one band
MAX_INTERFERERS = 64  # that an M step is told to fit
MAX_FRAME_BITS = 1 << 24  # information bits of one user
MAX_CODE_BITS = 1 << 18  # columns, and rows, of a parity-check matrix
MAX_CODE_ONES = 1 << 22
MAX_GAP = 1 << 13  # its checks that back-substitution leaves to a dense solve
MAX_ITERATIONS = 1000  # also sweeps
MAX_TRANSMISSIONS = 32  # of a transport block in a simulation
MAX_ELEMENTS = 1 << 29  # of one array, read from a file or needed for one frame
MAX_POINT_BITS = 12  # of a constellation
MAX_CANDIDATE_BITS = 20  # exact detection enumerates 2 ** this
MAX_PATHS = 1 << 16  # of the tree search
MAX_UNITS = 4096  # of a layer of a network
MAX_EQUALISER_BITS = 14  # the trellis equaliser has 2 ** this branches a step
MAX_TEXT_BYTES = 1 << 28
MAX_YAML_BYTES = 1 << 20
MAX_YAML_DEPTH = 16
MAX_YAML_NODES = 200_000  # after expanding aliases
MAX_POINTS = 10_000  # of one experiment
