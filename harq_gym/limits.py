"""The largest settings that are accepted, so that a slip cannot exhaust memory."""

MAX_ATTEMPTS = 64
MAX_LEVELS = 1024
#: A protocol's states × levels. The largest codebook has as many entries.
MAX_PROTOCOL_ENTRIES = 65_536
MAX_FADING_BINS = 4096
MAX_INFO_BINS = 1024
MAX_HISTORY = 32
MAX_CSI_DELAY = 64
MAX_LINKS = 1_000_000
MAX_RENDERED_LINKS = 64
#: Entries of a table with one value for each observation (and action, for action values).
MAX_TABLE_SIZE = 16_000_000
MIN_RATE, MAX_RATE = 1e-9, 100.0
MIN_SNR_DB, MAX_SNR_DB = -60.0, 80.0
MAX_GAIN_DB = 60.0
MAX_POWER = 1e30
#: The packets that arrive for one user: in a mean slot, and in any slot of a trace.
MAX_LOAD = 1000
MAX_BURST = 100_000
