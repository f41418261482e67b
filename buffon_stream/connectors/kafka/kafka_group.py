"""One run's part in a group of readers: its partitions, its offsets, and the thread that polls.

Rebalances are cooperative, so only the partitions that move are given up. Before they go, all that
was read is acknowledged and delivered, which keeps each partition's order across two runs.

Partitions can also be lost with no warning, when the group has not heard from the run for a whole
session. Each commit bears the run's name. So when the run gets a partition back, or is resumed, it
can tell whether another has gone on there.
"""

from __future__ import annotations

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from confluent_kafka import (
    OFFSET_BEGINNING,
    OFFSET_END,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from buffon_stream import advice
from buffon_stream.connectors.kafka.kafka_clients import Cluster, error_of
from buffon_stream.connectors.kafka.kafka_messages import TopicBatch, batch_of
from buffon_stream.connectors.kafka.kafka_places import Place, RecentPlaces
from buffon_stream.errors import BuffonError, RunError
from buffon_stream.file_access.byte_streams import SourceStopped
from buffon_stream.sources.tables.broker_source import Membership

_BATCH_MESSAGES = 8192
_WAITING_BATCHES = 2
_SHUT_OUT = {
    KafkaError.UNKNOWN_MEMBER_ID,
    KafkaError.ILLEGAL_GENERATION,
    KafkaError._ASSIGNMENT_LOST,
}
_MOST_REFUSALS = 4  # with those errors, while partitions are being given up
# All these are seconds.
_POLL = 0.02
_STALL = 1.0  # with no room for a batch, before fetching is paused
_REQUEST = 3.0
_RETRY = 0.1
_LOOK = 1.0  # between looks at the lag
_ROUND = 0.2
_LEAVING = 2.0


class Member:
    """Reads a topic as one of a group. Any thread may call its public methods.

    Only the polling thread uses the consumer, since confluent-kafka lets in one thread at a time.
    """

    def __init__(self, cluster: Cluster, membership: Membership) -> None:
        self.membership, self.tolerates_bad_rows = membership, False
        self.lag: int | None = None
        self.is_assigned = False  # false until it has joined, and after its partitions are lost
        self._cluster, self._address = cluster, cluster.address
        self._change = threading.Condition()  # guards all that follows
        self._ready = deque[TopicBatch]()
        self._places, self._resumed = RecentPlaces(), Place()
        self._rows = self._acknowledged = self._delivered = 0
        # The next three are by partition. A lost partition stays in them until the next assignment.
        self._next: dict[int, int] = {}
        self._began: dict[int, int] = {}
        self._committed: dict[int, int] = {}
        self._held: set[int] = set()
        self._partitions: list[int] = []  # all that the topic has
        self._settled: dict[int, int] = {}  # what was committed outside any transaction
        self._settle_at = 0.0
        self._has_joined = self._has_moved = self._is_paused = False
        self._is_held_back = self._must_rewind = False
        self._refusals = 0
        self._is_stopped = self._is_closed = False
        self._end: Exception | None = None  # what follows the last batch
        self._failure: Exception | None = None  # after which nothing can be committed
        self._to_commit = deque[Place]()
        self._proof: Any = None  # of membership. Kafka refuses it once the group has moved on
        self._threads: list[threading.Thread] = []

    # What the source asks.

    def go_to(self, place: Place) -> None:
        self._resumed = place
        self._rows = self._acknowledged = self._delivered = place.rows
        self._next, self._began = dict(place.offsets), dict(place.began)

    def place_after(self, rows: int) -> Place | None:
        with self._change:
            return self._resumed if rows == self._resumed.rows else self._places.after(rows)

    def take(self) -> TopicBatch:
        """Wait for the next batch. After the last, raise why there are no more."""
        with self._change:
            self._wait(lambda: not self._is_held_back or self._is_stopped)
            if not self._is_stopped:
                self._start()
            self._wait(lambda: self._ready or self._end or self._is_stopped)
            if not self._ready:
                raise self._end or SourceStopped(f"{self._address.label} was stopped")
            self._change.notify_all()
            return self._ready.popleft()

    def acknowledge(self, place: Place) -> None:
        """Commit a place, and try again through rebalances and outages."""
        with self._change:
            self._start()
            self._to_commit.append(place)
            self._change.notify_all()
            self._wait(lambda: place not in self._to_commit)

    def note_delivered(self, rows: int) -> None:
        with self._change:
            self._delivered = max(self._delivered, rows)
            self._places.forget_before(min(self._delivered, self._acknowledged))
            self._change.notify_all()

    def stop(self) -> None:
        with self._change:
            self._is_stopped = True
            self._change.notify_all()

    def close(self) -> None:
        """Leave the group. A broker that is away is not waited for long."""
        with self._change:
            self._is_closed = True
            self._change.notify_all()
        deadline = time.monotonic() + (_RETRY if self._cluster.trouble else _LEAVING)
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))

    # What a sink asks, if it commits the offsets in its own transactions.

    def hold_back(self) -> None:
        """Give no row until `let_go`, since the sink has yet to learn what became of the spool."""
        self._is_held_back = True

    def let_go(self) -> None:
        with self._change:
            self._is_held_back = False
            self._change.notify_all()

    def rejoin(self, has_unsent_rows: bool, must_rewind: bool) -> bool:
        """Join the group, and say whether the stored position was given up for the group's offsets.

        That is done if it `must_rewind`, or if another run may have read the unsent rows.
        """
        with self._change:
            self._must_rewind = must_rewind
            if has_unsent_rows:
                self._acknowledged = -1
            self._start()
            self._wait(lambda: self._has_joined)
            return self._must_rewind

    def offsets_to_commit(self, place: Place) -> tuple[list[TopicPartition], Any]:
        """Wait to be in the group. Give a place's new offsets, and the proof of membership."""
        with self._change:
            self._start()
            self._wait(lambda: self.is_assigned)
            return self._news_in(place), self._proof

    def note_committed(self, place: Place) -> None:
        with self._change:
            for partition in self._committed.keys() & place.offsets.keys():
                offset = place.offsets[partition]
                self._committed[partition] = max(self._committed[partition], offset)
            self._acknowledged = max(self._acknowledged, place.rows)
            self._change.notify_all()

    def note_refused(self, error: KafkaError) -> None:
        if error.code() in _SHUT_OUT:
            self._refusals += 1

    # The threads.

    def _wait(self, condition: Callable[[], object]) -> None:
        """With the lock, wait for a condition. Raise if the reader fails or is closed first."""
        self._change.wait_for(lambda: condition() or self._failure or self._is_closed)
        if self._failure or self._is_closed:
            raise self._failure or RunError(f"{self._address.label} was closed")

    def _start(self) -> None:
        if not self._threads and not self._is_closed:
            self._spawn(self._watch)

    def _spawn(self, job: Callable[[], None]) -> None:
        def run() -> None:
            with self._failing():
                job()

        thread = threading.Thread(target=run, name="kafka-reader", daemon=True)
        thread.start()
        self._threads.append(thread)

    @contextlib.contextmanager
    def _failing(self) -> Iterator[None]:
        """Hand an error to the threads that wait."""
        try:
            yield
        except Exception as error:
            if isinstance(error, KafkaException):
                error = self._cluster.failure(self._cluster.words(error_of(error)))
            with self._change:
                self._failure = self._failure or error
                self._change.notify_all()

    @property
    def _is_over(self) -> bool:
        return self._is_closed or self._failure is not None

    def _rest(self, seconds: float) -> None:
        with self._change:
            self._change.wait_for(lambda: self._is_over, seconds)

    def _watch(self) -> None:
        """Start polling once the topic is found, and go on asking whether Kafka answers.

        It has a client of its own, whose requests do not wait behind the fetches.
        """
        onlooker = self._cluster.consumer(self._address.group)
        with contextlib.closing(onlooker), self._failing():
            is_polling = False
            while not self._is_over:
                partitions = self._cluster.look(onlooker, _REQUEST if is_polling else _LOOK)
                self._partitions = partitions or self._partitions
                if partitions is not None and not is_polling:
                    is_polling = True
                    self._spawn(self._poll)
                if partitions is not None and self._measure_lag(onlooker):
                    self._cluster.trouble = None
                elif not self._is_over:
                    self._cluster.note_trouble()
                self._rest(_LOOK)

    def _measure_lag(self, onlooker: Consumer) -> bool:
        with self._change:
            held, reached = set(self._held), dict(self._next)
        try:
            reached |= self._cluster.limits(onlooker, held - reached.keys(), OFFSET_BEGINNING)
            ends = self._cluster.limits(onlooker, held, OFFSET_END)
        except KafkaException:
            return False
        if self.is_assigned:
            self.lag = sum(max(end - reached[partition], 0) for partition, end in ends.items())
        return True

    def _poll(self) -> None:
        consumer = self._cluster.consumer(self._address.group, f"buffon-{self.membership.name}")
        with contextlib.closing(consumer):
            with self._failing():
                consumer.subscribe(
                    [self._address.topic],
                    on_assign=self._on_assign,
                    on_revoke=self._on_revoke,
                    on_lost=self._on_lost,
                )
                while not self._is_over:
                    self._step(consumer)
            self._leave(consumer)

    def _leave(self, consumer: Consumer) -> None:
        """Free the partitions now. A static member that only closed would keep them a while."""
        consumer.unsubscribe()
        deadline = time.monotonic() + _LEAVING
        while self._held and time.monotonic() < deadline:
            consumer.poll(_POLL)
        consumer.poll(_POLL)

    def _serve(self, consumer: Consumer, condition: Callable[[], bool], seconds: float) -> bool:
        """Wait a while for a condition, and meanwhile commit what other threads acknowledge."""
        deadline = time.monotonic() + seconds
        while True:
            self._proof = consumer.consumer_group_metadata()
            with self._change:
                self._change.wait_for(
                    lambda: condition() or self._is_over or (self._to_commit and self.is_assigned),
                    deadline - time.monotonic(),
                )
                if self._is_over or not (self._to_commit and self.is_assigned):
                    return condition()
                offsets = self._news_in(place := self._to_commit[0])
            if offsets and not self._try_to_commit(consumer, offsets):
                self._rest(_RETRY)
                return condition()
            with self._change:
                self._to_commit.popleft()
                self.note_committed(place)

    def _step(self, consumer: Consumer) -> None:
        """Poll once. While no rows are wanted the partitions are paused, and polling goes on."""
        has_room = self._serve(
            consumer,
            lambda: len(self._ready) < _WAITING_BATCHES,
            _RETRY if self._is_paused else _STALL,
        )
        is_wanted = has_room and not self._is_stopped and not self._end
        if self._is_over:
            return
        if self._is_paused == is_wanted:
            self._is_paused = not is_wanted
            (consumer.resume if is_wanted else consumer.pause)(self._listed(self._held))
        self._has_moved = False
        messages = consumer.consume(_BATCH_MESSAGES, _POLL)
        self._cluster.raise_if_refused()
        if not messages:
            self._pass_markers(consumer)
            return
        if self._has_moved or any(map(Message.error, messages)):
            messages = list(filter(self._is_new_row, messages))
        if messages and not self._end:
            self._add(messages)

    def _is_new_row(self, message: Any) -> bool:
        """Say whether a message is a row, and from a partition that has not moved since it came."""
        partition, error = message.partition(), message.error()
        if error is None:
            return partition in self._held and message.offset() >= self._next.get(partition, 0)
        if error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE):
            raise self._cluster.failure(
                f"partition {partition} no longer has offset {self._next.get(partition, 0)}, where "
                f"the group {self._address.group!r} must go on. Retention has deleted messages "
                "that were not read, or the topic was made anew. To go on without them, move the "
                "group's offsets with kafka-consumer-groups --reset-offsets, or name another group"
            )
        if error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:  # `_watch` sees to a deleted topic
            self._cluster.raise_if_refused(error)
        is_unreadable = error.code() in (KafkaError._BAD_COMPRESSION, KafkaError._NOT_IMPLEMENTED)
        if error.fatal() or error.code() == KafkaError._FATAL or is_unreadable:
            raise self._cluster.failure(self._cluster.words(error))
        return False

    def _add(self, messages: list[Any]) -> None:
        values: list[Any] = list(map(Message.value, messages))
        partitions: list[Any] = list(map(Message.partition, messages))
        offsets: list[Any] = list(map(Message.offset, messages))
        label = self._address.label
        batch, error = batch_of(label, values, partitions, offsets, self.tolerates_bad_rows)
        with self._change:
            if self._is_stopped:  # these come again in a later run
                self._end = SourceStopped(f"{label} was stopped")
                return
            if count := len(batch):
                start = Place(rows=self._rows, offsets=dict(self._next), began=dict(self._began))
                end = self._places.add(start, partitions[:count], offsets[:count])
                self._next.update(end.offsets)
                self._rows = end.rows
                self._ready.append(batch)
                if not self._delivered:  # a run with no checkpoint never says how far it has come
                    self._places.forget_before(start.rows)
            self._end = error
            self._change.notify_all()

    def _pass_markers(self, consumer: Consumer) -> None:
        """While no message comes, move past the markers that end transactions.

        Otherwise they would count as lag, and their deletion would look like a loss of messages.
        """
        if self._is_paused or self._has_moved or self._end or self._acknowledged < self._rows:
            return
        reached = consumer.position(self._listed(self._held))
        with self._change:
            for each in reached:
                if each.offset > self._next.get(each.partition, -1):
                    self._next[each.partition] = each.offset
        if time.monotonic() >= self._settle_at:
            self._settle(consumer)
            self._settle_at = time.monotonic() + _LOOK

    def _settle(self, consumer: Consumer) -> None:
        """If every row is acknowledged, commit how far each partition has been read."""
        offsets = {p: at for p, at in self._next.items() if p in self._held}
        if self._acknowledged < self._rows or offsets.items() <= self._settled.items():
            return
        if not self._cluster.trouble and self._try_to_commit(consumer, self._signed(offsets)):
            self.note_committed(Place(rows=self._rows, offsets=offsets))

    def _try_to_commit(self, consumer: Consumer, offsets: list[TopicPartition]) -> bool:
        try:
            done = consumer.commit(offsets=offsets, asynchronous=False)
            errors = [each.error for each in done if each.error is not None]
        except KafkaException as exception:
            errors = [error_of(exception)]
        for error in errors:
            self._cluster.raise_if_refused(error)
        if errors:
            self.note_refused(errors[0])
        else:
            self._settled |= {each.partition: each.offset for each in offsets}
        return not errors

    def _listed(self, partitions: Iterable[int]) -> list[TopicPartition]:
        return [TopicPartition(self._address.topic, partition) for partition in partitions]

    def _news_in(self, place: Place) -> list[TopicPartition]:
        known = self._committed
        return self._signed({p: at for p, at in place.offsets.items() if at > known.get(p, -1)})

    def _signed(self, offsets: dict[int, int]) -> list[TopicPartition]:
        """List the offsets of those partitions that are held, each with this run's name."""
        topic, name = self._address.topic, self.membership.name
        return [TopicPartition(topic, p, at, name) for p, at in offsets.items() if p in self._held]

    # Rebalances. librdkafka calls these three from within a poll.

    def _on_revoke(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        def is_done() -> bool:
            return min(self._acknowledged, self._delivered) >= self._rows

        # Returning starts the next round, and the other members must first have ended this one.
        self._rest(_ROUND)
        self._refusals = 0
        with self._failing():
            while not self._serve(consumer, is_done, _RETRY) and not self._is_over:
                if self._refusals >= _MOST_REFUSALS:  # the group has gone on without this run
                    raise self._loss(partitions[0].partition)
        with contextlib.suppress(BuffonError):
            self._settle(consumer)
        with self._change:
            self._has_moved = True
            self._forget({each.partition for each in partitions})
            if self._is_over:
                self.is_assigned = False

    def _on_lost(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        with self._change:
            self._held, self._has_moved, self.is_assigned = set(), True, False

    def _forget(self, partitions: set[int]) -> None:
        self._held = self._held - partitions
        for known in self._next, self._began, self._committed:
            for partition in partitions:
                known.pop(partition, None)

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self._has_moved, given = True, {each.partition for each in partitions}
        # After a failure the partitions are still taken, as librdkafka insists, but never read.
        with self._failing():
            while not self._is_over:
                try:
                    self._take_up(consumer, given)
                    return
                except KafkaException as exception:
                    self._cluster.raise_if_refused(error_of(exception))
                    self._rest(_RETRY)
        consumer.incremental_assign(partitions)

    def _take_up(self, consumer: Consumer, given: set[int]) -> None:
        """Start each new partition at the later of the group's offset and this run's own."""
        if self.membership.must_be_alone:
            self._refuse_company(given | self._held)
        stored = consumer.committed(self._listed(given), _REQUEST) if given else []
        for each in stored:
            if each.error is not None:
                raise KafkaException(each.error)
        committed = {each.partition: each.offset for each in stored if each.offset >= 0}
        unread = given - committed.keys() - self._next.keys()
        ends = self._cluster.limits(
            consumer, unread if self._address.start == "latest" else (), OFFSET_END
        )
        with self._change:
            if not self.is_assigned:
                self._reconcile(stored)
            for partition in given:
                self._committed[partition] = self._began[partition] = committed.get(partition, -1)
                known = [at[partition] for at in (committed, self._next) if partition in at]
                if known or partition in ends:
                    self._next[partition] = max(known) if known else ends[partition]
            self._held = self._held | given
            topic = self._address.topic
            starts = [TopicPartition(topic, p, self._next.get(p, OFFSET_BEGINNING)) for p in given]
        consumer.incremental_assign(starts)
        (consumer.pause if self._is_paused else consumer.resume)(starts)
        # An end is committed now, or a restart would take a later one and miss what came between.
        if ends and self._try_to_commit(consumer, self._signed(ends)):
            self.note_committed(Place(rows=-1, offsets=ends))
        self._proof = consumer.consumer_group_metadata()
        with self._change:
            self.is_assigned = self._has_joined = True
            self._change.notify_all()

    def _reconcile(self, stored: list[TopicPartition]) -> None:
        """On joining, find whether another run has had partitions whose rows this one holds."""
        untouched = {
            each.partition
            for each in stored
            if each.metadata == self.membership.name
            or each.offset <= self._began.get(each.partition, -1)
        }
        owed = {p for p, at in self._next.items() if at > self._committed.get(p, -1)}
        if self._acknowledged < self._rows and (taken := owed - untouched):
            if self._has_joined:
                raise self._loss(min(taken))
            self._must_rewind = True
        kept = {each.partition for each in stored}
        if self._must_rewind and not self._has_joined:
            kept, self._acknowledged = set(), self._rows
        self._forget((self._next.keys() | self._began.keys()) - kept)

    def _loss(self, partition: int) -> RunError:
        return self._cluster.failure(
            f"the group {self._address.group!r} did not hear from this run for too long, "
            f"and gave partition {partition} to another. No row is lost. "
            f"Run again, with {advice.resume()} if there is a checkpoint"
        )

    def _refuse_company(self, held: set[int]) -> None:
        # A `list_topics` within a callback would crash confluent-kafka at the poll's next callback.
        partitions = self._partitions
        if not held.issuperset(partitions):
            raise self._cluster.failure(
                f"a seeded run must hold every partition, or two runs would use the same bits, but "
                f"this one has {len(held)} of {len(partitions)}. Stop the other readers in the "
                f"group {self._address.group!r}, name another with group=NAME, or remove the seed"
            )
