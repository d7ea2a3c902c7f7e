"""Every limit of the server, as docs/limits.md lists them. Times are in seconds and sizes in bytes."""

KIB = 2**10
MIB = 2**20

# Connections
SPARE_CONNECTIONS = 32
"""Beyond `max_sessions`: for discovery, and for clients that reconnect."""
MIN_CHUNK = 8192
MAX_CHUNK = 65535
MAX_REQUEST = 4 * MIB
MAX_RESPONSE = 8 * MIB
MAX_UNREAD = 16 * MIB
MAX_BEFORE_LOGIN = 256 * KIB
"""Stands for MAX_REQUEST and MAX_UNREAD while a connection has no active session."""
CONGESTED = 1 * MIB
"""With this much unread, notifications stay in their items' queues."""
MAX_SECRET = 8192
"""Of anything that takes the private key to decrypt."""
LOGIN_TIME = 30.0
CHANNEL_LIFETIME = (5.0, 3600.0)
REVERSE_CONNECT_TIME = 10.0
REVERSE_PAUSE = (0.5, 15.0)
"""Before the next reverse connection. It doubles after each that fails."""

# Sessions and requests
SESSION_TIMEOUT = (5.0, 3600.0)
MAX_OPERATIONS = 10_000
MAX_LIST_BEFORE_LOGIN = 100
REMEMBERED_READS = 4 * MIB
"""Of the Read requests whose decoded lists are kept, for all sessions together."""
NOTICED_READS = 20_000
"""A list is kept once it has come twice. This many are known to have come once."""
KEPT_TEXT = 64
"""A kept list keeps its encoded values too, unless its texts may take more than this for each of its tags."""
NOTED_CHANGES = 50_000
"""Past this many changes of tags, the kept values are all encoded anew."""
MAX_WRITES = 10_000
MAX_CALLS = 64
MAX_HISTORY_NODES = 100
MAX_FIELDS = 10_000
"""Encoded fields in one operation: each becomes an object many times its size."""
MAX_FIELDS_OF_REQUEST = 500_000
MAX_PENDING = 256
"""Write and Call requests of one session that await a device."""
MAX_PENDING_COMMANDS = 2 * MAX_WRITES
"""The items of those requests together."""
COMMANDS_AT_ONCE = 4
"""Of one request in one device's queue: enough to keep it busy, and few enough to start in time on a slow line."""
MAX_PENDING_HISTORY = 8
MAX_REFERENCES = 10_000
MAX_PATH = 64
MAX_CONTINUATION_POINTS = 100

# History
MAX_HISTORY_VALUES = 10_000
"""Of one node in one response."""
MAX_HISTORY_VALUES_IN_ALL = 100_000
MAX_HISTORY_EVENTS = 1000
"""Of one node in one response."""
MAX_HISTORY_TIMES = 10_000
"""In one at-time read."""
HISTORY_PAGE_SECONDS = 2.0
"""After this much work, the rest is left for the next page."""

# Reading from a device for the sake of MaxAge
FRESH_ENOUGH = 1.0
"""A tag that is scanned at least this often is never fetched."""
MAX_FETCH = 16
"""Points of one device in one Read."""
FETCH_SHARE = 0.1
"""Of a device's time."""
FETCH_BURST = 1.0
FETCH_WAIT = 2.0

# Subscriptions
PUBLISHING_INTERVAL = (0.01, 3600.0)
MAX_SAMPLING_INTERVAL = 3600.0
POLL_INTERVAL = 0.1
"""For the few values that are computed and not pushed, such as the server's clock."""
MAX_KEEP_ALIVE = 1200.0
LIFETIME = (1.0, 3600.0)
MAX_SUBSCRIPTIONS = 1000
MAX_SUBSCRIPTIONS_OF_SESSION = 100
MAX_ITEMS = 1_000_000
MAX_ITEMS_OF_SESSION = 250_000
MAX_EVENT_ITEMS = 500
MAX_EVENT_ITEMS_OF_SESSION = 100
MAX_QUEUE = 1000
MAX_EVENT_BACKLOG = 50_000
"""Events that wait behind a full queue of the largest size, so that a flood of alarms is not lost."""
MAX_PLACES = 20_000_000
"""The sum of all queue sizes. Past it, new items get a queue of one."""
MAX_PLACES_OF_SESSION = 2_000_000
MAX_LINKS = 100_000
"""Triggering links in one subscription."""
MAX_PUBLISH_REQUESTS = 100
MAX_NOTIFICATION = 1 * MIB
MAX_KEPT_MESSAGES = 2 * MAX_PUBLISH_REQUESTS
MAX_KEPT_BYTES = 4 * MIB
MAX_SELECT_CLAUSES = 256
MAX_WHERE_OPERANDS = 256


def within(value: float, span: tuple[float, float]) -> float:
    """The nearest allowed value. NaN gives the lowest."""
    return min(value, span[1]) if value > span[0] else span[0]
