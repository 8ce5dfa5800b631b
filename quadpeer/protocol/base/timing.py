"""Every wait in the protocol, as a multiple of the period or of the retry interval."""

from random import Random

from quadpeer.limits import ANSWER_DELAY_SECONDS

JITTER = 0.1  # of the period, either way

# In periods
SILENCE = 1.25  # a list neighbour is suspected after one missed heartbeat, jitter allowed for
SILENCE_TO_REPORT = 8  # under the paper's rules, before a list neighbour is said to have stopped
STALL = 0.25  # a timer this late means that this peer was not running
CALM = 0.15  # without a list change, before quad edges are chosen
CALM_TO_JOIN = 0.3  # longer, so that the neighbours have announced the joiner by then
GOOD_NEWS_HOLD = 0.1  # a joiner holds back good news for this long after passing on bad news
GOOD_NEWS_WAIT = 0.02  # a joiner batches good news for this long
SETTLED = 0.5  # without a list change, before a new neighbour is offered a quad edge
EDGE_CHOICE_WAIT_MAX = 1.5  # edges are chosen by then even if the list is not calm
FOUNDING_WAIT = 2.0  # with no answer from a seed, before a peer that may found an overlay does
WELCOME_LIFE = 1.5  # a Welcome shows for this long that the seed is alive
JOIN_BACKOFF = (0.25, 4.0)  # the shortest and longest wait between join requests
LOST_RETRY = 4  # between join requests to evicted peers
LOSS_RETRY = 16  # the same, on average, to those that are only in the record of lost peers
QUIET_AFTER_LEAVE = 2.0  # a leaver's other messages prompt no ping for this long
TOMBSTONE_LIFE = 60.0
REVERSE_EDGE_LIFE = 200.0
TOMBSTONE_PINGS = (3, 4, 6, 8, 12, 16, 32)  # the tombstone's ages at which its peer is pinged
TOMBSTONE_PINGS_OF_AN_EDGE = (4, 16)  # fewer, for a leaver that was not a list neighbour
MERGING = 1.5  # an area that was empty counts as newly settled for this long
CATCHING_UP = 2.5  # after losing touch: each stale edge has then answered, or been evicted
LEAVE_DEADLINE = 3.0
ABSENCE = 1.5  # a peer that has not run for this long may have been evicted
HEARTBEAT_LIFE = 2.5  # of a heartbeat as proof; less than it takes to evict and replace a peer
QUARANTINE = 5.0  # at least; see `quarantine`
SURPRISE = 0.5  # a round trip this much longer than expected is not believed at once
DETOUR_TEST = 2.0  # between tests of a dead link
ESTIMATE_LIFE = 32.0
ANNOUNCEMENT_WAIT = 0.4  # before a new service name is announced
SERVICE_SPREADING = 2.0  # until a new name is in every index
SUMMARY_CHECK = 2  # between checks of one edge's summary
SERIAL_LIFE = 12  # a summary's serial number guards it against late, older ones for this long
NAMES_LINGER = 24  # a withdrawn name stays in the index for one to two times this
HEALTH_HOLD = 3.0  # the index shows a name that has turned healthy as such for this long at least
LINGER_AFTER_MOVE = 1.0
LINGER_WITH_SERVICES = 1.5  # times that
LINGER_WHILE_BUSY = 10.0
MOVE_MARKER_LIFE = 60.0
WATCH_REST = 0.2
WATCH_RENEWAL = 12.0
WATCH_TIMEOUT = 4.0
LEASE_LIFE = 30.0
DETOUR_LIFE = 120.0  # without use
FOUNDER_DOUBT = 3.0  # after founding: the time that an earlier overlay needs to find the founder
SEEDLESS_AWAITED = 3600.0  # its neighbours send join requests to a lost seedless peer for this long
CHOICE_OVERLAP = 0.2  # the longest that a choice waits for its walk to begin
CHOICE_HURRY = 0.25  # an older walk opens every area that might matter, all at once
CHOICE_RENEWAL = 1.0
SKIP_UNREACHABLE = 8.0
INSTANCE_MEMORY = 600.0
LOOKUP_ROUND = 3.5  # between walks for a name in use, which find nearer instances
LOOKUP_RETRY = 1.0  # the same, after a walk that was incomplete
LOOKUP_REST = 0.2  # the least between two walks for one name
LOOKUP_IDLE = 5.0  # a name is in use for this long after it was last asked for
ABSENCE_LIFE = 0.5  # a look-up's finding that there is no instance holds for this long, if cheap
STANDBY_LIFE = 30.0  # an instance that has failed is checked for this long
PROFILE_PAUSE = 0.25  # between changes of a profile
PROFILE_LINGER = 32.0  # a profile is kept for this long after its sender was last known
PROFILE_REPEAT = 16

# In retry intervals
SEARCH_RETRY = 4
EDGE_CHOICE_RETRY = 8
SUBQUERY_OVERDUE = 2
LINGER = 4  # a leaver stays this long after it was last needed
VISITS_TO_GIVE_UP = 4
REASSURANCE = 6  # between an overloaded peer's pings; sooner than it would be unreachable
QUARANTINE_RETRIES = 8
LINGER_AFTER_MOVE_RETRIES = 8
WATCH_TIMEOUT_RETRIES = 8
REFRESH_RETRIES = 2
COORDINATOR_LIFE = 32  # without a word from the asker
CALM_TO_JOIN_RETRIES = 2

# Counts
CHOICE_PATIENCE_GRACES = 5
SILENT_ROUTED_SUBQUERIES = 2
SILENT_SUBQUERIES = 3
TRIES_TO_SUSPECT = 2
OPTIONAL_VISIT_TRIES = 2
PINGS_TO_PROBE_INDIRECTLY = 3
PINGS_TO_BE_UNREACHABLE = 7
PINGS_TO_EVICT = 24
PINGS_IN_A_TIMEOUT = 6
JOIN_REQUESTS_WHEN_READY = 12
PUSHES_TO_GIVE_UP = 40  # unacknowledged summaries, before a subscriber is dropped
TESTS_TO_REPORT = 12  # failed tests, before `status` names a dead link
SLOW_REPLIES_TO_BE_FAR = 3
SHARE_TO_LOSE_TOUCH = 1 / 3  # of the known peers, silent at once

_RETRY_SECONDS_MIN = 0.01  # below this, an operating system's scheduling looks like loss
_RETRY_SECONDS_MAX = 0.25  # a long period saves traffic, and should not slow searches down
_STRETCH_SECONDS = 0.5
_GRACE_SECONDS_MIN = 0.15
_CONFIRMATION_SECONDS = (0.5, 2.0)  # the least leaves room for a round trip across the world
_RECORD_SECONDS_MAX = 5
WIDE_AREA_SECONDS = 0.015  # a round trip that no LAN has
FAR_SECONDS = 0.06
_DOUBLINGS = 2
_LONGEST_RETRY = 16


def next_tick(period: float, rng: Random) -> float:
    return period * rng.uniform(1 - JITTER, 1 + JITTER)


def retry_interval(period: float, delay: float) -> float:
    """The shortest wait for a reply. A congested network or a slow machine stretches it."""
    usual = min(period / 16, _RETRY_SECONDS_MAX)
    return max(usual, min(2 * delay, max(period / 2, _STRETCH_SECONDS)), _RETRY_SECONDS_MIN)


def choice_grace(period: float) -> float:
    """How long past its timeout a choice waits for a reply, so that neither one lost datagram nor
    a busy machine sends traffic to a farther site."""
    return max(4 * retry_interval(period, 0.0), _GRACE_SECONDS_MIN)


def confirmation_life(period: float) -> float:
    """A look-up names an instance only if its peer has confirmed it in reply to a question that
    was sent at most this long ago."""
    return min(max(period, _CONFIRMATION_SECONDS[0]), _CONFIRMATION_SECONDS[1])


def record_life(period: float) -> int:
    """For how many seconds a DNS record may be cached. It is at most a period, so that a cache adds
    little to the time that a health check takes."""
    return min(int(period), _RECORD_SECONDS_MAX)


def time_to_forget(period: float) -> float:
    """From when a peer stops confirming an instance, until no answer and no cached record names it.
    An answer may be delayed once in its peer, and once more on its way to a cache."""
    return confirmation_life(period) + 2 * ANSWER_DELAY_SECONDS + record_life(period)


def longest_retry(period: float) -> float:
    return _LONGEST_RETRY * max(period, _STRETCH_SECONDS)


def quarantine(period: float, retry: float, edges: int) -> float:
    """Long enough for every peer with an edge to this one to probe it. A peer probes one edge a
    period, and has about as many edges as this one."""
    return max(QUARANTINE, edges) * period + QUARANTINE_RETRIES * retry


def backoff(tries: int) -> int:
    """The factor for the wait after so many tries. Without it, repeats would feed an overload."""
    return 1 << min(max(tries - 2, 0), _DOUBLINGS)
