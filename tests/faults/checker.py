"""Holds a record against the seven promises of docs/architecture.md. No I/O."""

import bisect
import itertools
import math
import statistics
import struct
from collections import Counter, defaultdict

from bridge.late_replies import recovery_time
from bridge.runtime.supervisor import STALL_GRACE
from bridge.writes import QUEUE_WAIT
from tests.faults.fault_names import LADDER_STOPPED, OUTPUT_GONE, SILENCES
from tests.faults.output_checks import dropped_outputs, ends_unseen_outage, may_undo, out_of_reach_until, stray_writes
from tests.faults.record import GONE, GOOD, UNSURE, Breach
from tests.faults.server_rules import server_breaches
from tests.faults.subjects import PATIENCE, PROMISED, TIMEOUT

FREEZES = ("stop main", "hang main")
STANDSTILLS = ("stop worker", "hang worker")
UNLOGGED = ("kill main", "full disk", "damaged state")
"""Faults that may cost the audit log its latest lines."""
OVERDUE = {"BadNoCommunication", "0B"}
NO_SUCH_ADDRESS = {"BadNodeIdUnknown", "02", "0A"}
RECOVERY_LIMIT = 45.0
PUBLISHING = 0.2
"""What a subscription adds to a value's age."""
UNNOTICED = PATIENCE + STALL_GRACE
"""How long the main process goes on believing a worker that stands still."""
IN_FLIGHT = 0.15
"""A request that has left the bridge takes up to this long to be noted by a simulator."""
GROWTH = {"megabytes": 2, "descriptors": 4, "threads": 4, "tasks": 8}
"""By how much the last third of a process's life may exceed the middle third, in medians."""


class Checker:
    def __init__(self, record, subjects, slack=0.0):
        """`slack` is how long a process of the bridge may stand still, unseen, because the machine is busy."""
        self.record, self.slack = record, slack
        self.subjects = {subject.name: subject for subject in subjects}
        self.oldest = Counter()
        """The greatest age of a Good value in an answer to a read: by device, and whether more was allowed."""
        self._begins = {key: [span.begin for span in spans] for key, spans in record.held.items()}
        self._freezes = [one for one in record.episodes if one.fault in FREEZES]
        self._episodes, self._silences = defaultdict(list), defaultdict(list)
        self._standstills = [one for one in record.episodes if one.fault in STANDSTILLS]
        for episode in record.episodes:
            for device in episode.devices:
                self._episodes[device].append(episode)
                if episode.fault in SILENCES:
                    self._silences[device, "input"].append(episode)
                if episode.fault in SILENCES | OUTPUT_GONE:
                    self._silences[device, "output"].append(episode)

    def breaches(self):
        checks = self._values, self._writes, self._outputs, self._audit, self._isolation, self._addresses, self._usage
        served = server_breaches(self.record, self.slack, self._values)
        return sorted(
            itertools.chain(self.record.breaches, served, *(check() for check in checks)), key=lambda one: one.at
        )

    def output_breaches(self):
        """Those of writes and outputs alone, which take little time to find."""
        return sorted([*self.record.breaches, *self._writes(), *self._outputs()], key=lambda one: one.at)

    def _outputs(self):
        yield from dropped_outputs(self.record, self.subjects, self.slack)
        yield from stray_writes(self.record, self.subjects)

    def _values(self, sights=None):
        for sight in sights or self.record.sights:
            if sight.status != GOOD:
                continue
            served, limit = sight.asked, PROMISED + self.slack
            if sight.via == "subscription":
                limit += PUBLISHING
                if any(one.covers(served - PROMISED, sight.answered) for one in self._freezes):
                    continue  # a process that stands still cannot say so; its clients miss their keep-alives
            for freeze in self._freezes:
                if freeze.begin < served < freeze.end:
                    served = freeze.end
            what = f"{sight.via} showed {sight.tag} = {sight.value} as Good"
            age = served - self._confirmable(sight, sight.answered)
            more = self._allowance(served, limit) if age > PATIENCE / 2 else 0
            if age == math.inf:
                yield Breach(1, "wrong value", sight.device, served, f"{what}, which the device did not hold")
            elif age > limit + more:
                yield Breach(1, "stale value", sight.device, served, f"{what}, {age:.2f} s after it was last true")
            elif sight.stamps and not any(self._could_be_read(sight, stamp) for stamp in sight.stamps):
                yield Breach(1, "timestamp", sight.device, served, f"{what}, read at {sight.stamps[0]:.2f}")
            if sight.via != "subscription" and age < math.inf:
                self.oldest[sight.device, bool(more)] = max(self.oldest[sight.device, bool(more)], age)

    def _allowance(self, at, limit):
        """A standstill of the worker adds to the age that a value had by then, until the main process must notice."""
        for one in self._standstills:
            if one.begin <= at <= one.end + PROMISED and not one.begin + limit < at < one.end:
                return min(min(at, one.end) - one.begin, UNNOTICED + self.slack)
        return 0

    def _confirmable(self, sight, latest):
        """The last moment up to `latest` at which the device held this value and could say so."""
        key = sight.device, sight.tag
        signal, spans = getattr(self.subjects[sight.device], sight.tag), self.record.held[key]
        place = bisect.bisect(self._begins[key], latest)
        for span in reversed(spans[max(place - 100, 0) : place]):
            if signal.same(span.value, sight.value):
                moment = min(span.end, latest)
                for silence in self._silences[key]:
                    if silence.begin < moment < silence.end:
                        moment = silence.begin
                if moment >= span.begin:
                    return moment
        return -math.inf

    def _could_be_read(self, sight, stamp):
        latest = stamp + IN_FLIGHT
        return latest <= sight.answered + 2 * IN_FLIGHT and stamp - self._confirmable(sight, latest) <= (
            PATIENCE + self.slack
        )

    def _writes(self):
        writes = defaultdict(list)
        for write in self.record.writes:
            writes[write.device].append(write)
        starts = {device: [write.sent for write in own] for device, own in writes.items()}
        confirmed, latest = set(), {}
        values = defaultdict(lambda: [0.0, 0.0])
        for take in self.record.takes:
            subject = self.subjects[take.device]
            output = subject.output
            if take.address == output.address:
                values[take.device].append(take.value)
            if take.value == 0 or subject.is_side(take.address):
                continue
            what = f"{take.address} became {take.value}"
            own = writes[take.device]
            place = _place_of_write(take, output, own, starts.get(take.device, ()))
            if place is None:
                yield Breach(3, "moved by itself", take.device, take.at, f"{what}, which nobody had written")
                continue
            write, before = own[place], own[latest.get(take.device, 0)]
            is_older = write.sent <= before.sent and id(write) in confirmed
            if is_older and self._undoes(take, before, values[take.device]):
                continue
            if write is before and id(write) in confirmed and ends_unseen_outage(self.record, subject, take.at):
                continue
            overtaken = place < latest.get(take.device, 0)
            yield from self._wrongly_taken(take, write, what, id(write) in confirmed, overtaken)
            if take.at <= write.ended:
                confirmed.add(id(write))
            latest[take.device] = place
        for write in self.record.writes:
            if write.result == GOOD and id(write) not in confirmed:
                yield Breach(2, "good, but not taken", write.device, write.ended, str(write))

    def _undoes(self, take, write, values):
        """Whether an older value may follow this write. `values` are all that the output has had, up to `take`."""
        subject = self.subjects[take.device]
        if not may_undo(self.record, subject, write):
            return False
        if take.at <= self._deadline(write):
            return True
        old, held, new = values[-3:]
        is_step_back = subject.output.same(held, write.value) and subject.output.same(new, old)
        return is_step_back and take.at <= out_of_reach_until(self.record, subject, write) + IN_FLIGHT + self.slack

    def _wrongly_taken(self, take, write, what, taken_before, overtaken):
        late = take.at > self._deadline(write)
        if write.forbidden or write.result not in {GOOD, *UNSURE}:
            yield Breach(2, "refused, yet sent", take.device, take.at, f"{what}: {write}")
        elif late and taken_before:
            yield Breach(3, "energised again", take.device, take.at, f"{what}: {write}")
        elif late:
            yield Breach(2, "applied late", take.device, take.at, f"{what}: {write}")
        elif overtaken:
            yield Breach(2, "out of order", take.device, take.at, f"{what} after a later write: {write}")

    def _deadline(self, write):
        """Without an answer, the client knows only that a write does not wait for ever."""
        if write.result != GOOD and self.record.switches(write.device, write.sent).get("keeps_commands"):
            for one in self._episodes[write.device]:
                if one.fault == LADDER_STOPPED and one.covers(write.sent, write.ended):
                    return max(one.recovered, write.ended + QUEUE_WAIT + PATIENCE)  # the PiC itself has kept it
        return write.ended + (QUEUE_WAIT + PATIENCE if write.result == GONE else IN_FLIGHT + self.slack)

    def _audit(self):
        listing = self.record.listings[0][1] if self.record.listings else {}
        places = {f"unit {unit} register {at}": name for name, (unit, at, _) in listing.items()}
        logged = Counter()
        for line in self.record.audit:
            # Modbus logs the place and the raw registers of a tag that is not discovered yet.
            name = places.get(line["subject"], line["subject"])
            if line["kind"] == "write" and name.endswith(".output"):
                logged[name, line["who"].partition(":")[0], line["ok"], round(_number(line["value"]), 3)] += 1
        gaps = [one for one in self.record.episodes if one.fault in UNLOGGED]
        for write in self.record.writes:
            if write.result == GONE or write.via not in ("opcua", "modbus"):
                continue
            if any(gap.covers(write.sent, write.ended + 1 + self.slack) for gap in gaps):
                continue
            key = f"{write.device}.output", write.via, write.result == GOOD, round(write.value, 3)
            if logged[key]:
                logged[key] -= 1
            else:
                yield Breach(2, "not logged", write.device, write.ended, str(write))

    def _isolation(self):
        """A device with no fault of its own is Good. With `slack`, it may be Bad for a moment."""
        stretches = {}
        for sight in self.record.sights:
            key = sight.device, sight.tag, sight.via
            if sight.status == GOOD or self._may_be_bad(sight):
                stretches.pop(key, None)
            elif sight.asked - stretches.setdefault(key, sight.asked) >= self._moment(sight.device, stretches[key]):
                stretches[key] = math.inf  # once for each stretch
                detail = f"{sight.via} showed {sight.tag} as {sight.status}"
                yield Breach(4, "Bad without a fault", sight.device, sight.asked, detail)

    def _may_be_bad(self, sight):
        """A device that must repeat its reads after a fault may be overdue until no late reply can come."""
        slowed = self.subjects[sight.device].repeats_reads and sight.status in OVERDUE
        since = sight.asked - (recovery_time(TIMEOUT) if slowed else 0)
        return any(one.covers(since, sight.answered) for one in self._episodes[sight.device])

    def _moment(self, device, since):
        place = bisect.bisect(self.record.standstills, since)
        if place and since - self.record.standstills[place - 1] < PROMISED:
            return RECOVERY_LIMIT  # its simulator was silent
        # A Mesa remote whose watchdog has bitten is discovered anew, which takes a thousand requests.
        return self.slack * (RECOVERY_LIMIT if self.subjects[device].watchdog else 2)

    def _addresses(self):
        for sight in self.record.sights:
            if sight.status in NO_SUCH_ADDRESS:
                yield Breach(5, "address gone", sight.device, sight.asked, f"{sight.via}: {sight.tag}: {sight.status}")
        first = {}
        for at, listing in self.record.listings:
            for name, address in listing.items():
                if first.setdefault(name, address) != address:
                    yield Breach(5, "address moved", name.partition(".")[0], at, f"{name}: {first[name]} to {address}")

    def _usage(self):
        for process, (_, middle, last) in thirds(self.record.usage).items():
            for what, allowed in GROWTH.items():
                if last[what] - middle[what] > allowed:
                    yield Breach(7, "growth", process, last["at"], f"{what} from {middle[what]} to {last[what]}")


def _number(text):
    """A logged value. Each output is a float of 32 or 64 bits."""
    if not text.startswith("0x"):
        return float(text)
    raw = bytes.fromhex(text[2:])
    return struct.unpack(">d" if len(raw) == 8 else ">f", raw)[0]


def thirds(usage):
    """For each process that was sampled often enough: its medians in each third of its life."""
    lives = defaultdict(list)
    for sample in usage:
        lives[f"{sample.process} {sample.pid}"].append(sample)
    return {
        process: [
            {what: statistics.median(getattr(sample, what) for sample in part) for what in ("at", *GROWTH)}
            for part in (samples[n * len(samples) // 3 : (n + 1) * len(samples) // 3] for n in range(3))
        ]
        for process, samples in lives.items()
        if len(samples) >= 30
    }


def _place_of_write(take, output, writes, starts):
    """The place of the latest write, among the last 100 before `take`, that had its value. None if there is none."""
    if take.address != output.address:
        return None
    end = bisect.bisect(starts, take.at)
    return next((n for n in reversed(range(end)[-100:]) if output.same(writes[n].value, take.value)), None)
