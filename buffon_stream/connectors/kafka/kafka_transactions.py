"""The thread that writes a sink's messages in transactions, until each is committed once.

Each transaction also stores the sink's count of rows, as the offset of a group that has the sink's
name and no members. So whether a transaction was committed can always be asked of Kafka: by a
resumed run, or by this one when its producer has had to be replaced.
"""

from __future__ import annotations

import contextlib
import itertools
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition

from buffon_stream.connectors.kafka.kafka_clients import Cluster, error_of
from buffon_stream.connectors.kafka.kafka_group import Member
from buffon_stream.connectors.kafka.kafka_places import Place
from buffon_stream.connectors.kafka.kafka_properties import WRITER_DEFAULTS

T = TypeVar("T")
_MOST_ROWS, _MOST_BYTES = 1 << 16, 1 << 24  # that wait to be committed
_MOST_PRODUCERS = 4  # that may fail over one transaction
_GIVEN_UP = "spool given up"  # noted beside a count that was moved past another run's rows
_SECOND_WRITER = "another run with the same checkpoint has written, so Kafka has fenced this one"
_FENCED = {KafkaError._FENCED, KafkaError.PRODUCER_FENCED, KafkaError.INVALID_PRODUCER_EPOCH}
# All these are seconds.
_INTERVAL = 0.05  # from the start of one transaction to that of the next, unless many rows wait
_REQUEST = 5.0
_LOOK = 1.0
_FIRST_DELAY, _LONGEST_DELAY = 0.05, 2.0


class Parcel(NamedTuple):
    """The messages of some rows. Rows that were not kept have none."""

    end: int  # the sink's count after them
    values: list[bytes]
    keys: list[bytes | None] | None
    size: int  # in bytes
    place: Place | None  # the source's after them, if that is known and is to be committed


class _Abandoned(Exception):
    """The sink was closed while its thread waited for Kafka."""


class Transactions(threading.Thread):
    """Commits parcels in order. It keeps each until then, to send the same bytes again."""

    def __init__(
        self, cluster: Cluster, name: str, count: int, member: Member | None, spooled: int
    ) -> None:
        """`member` reads the topic whose offsets are committed too, if there is one."""
        super().__init__(name="kafka-writer", daemon=True)
        self.committed = count
        self.is_open = False
        self.failure: Exception | None = None
        self._cluster, self._id = cluster, f"buffon-{name}"
        self._member, self._spooled = member, spooled
        self._change = threading.Condition()
        self._parcels = deque[Parcel]()
        self._added = self._bytes = 0
        self._is_finishing = self._is_abandoned = False
        self._producer: Producer
        self._counter: Consumer

    @property
    def is_full(self) -> bool:
        return self._added - self.committed >= _MOST_ROWS or self._bytes >= _MOST_BYTES

    @property
    def is_drained(self) -> bool:
        return not self._parcels

    def add(self, parcel: Parcel) -> None:
        with self._change:
            self._parcels.append(parcel)
            self._added, self._bytes = parcel.end, self._bytes + parcel.size
            self._change.notify()

    def finish(self) -> None:
        """Have all that waits committed at once."""
        with self._change:
            self._is_finishing = True
            self._change.notify()

    def abandon(self) -> None:
        with self._change:
            self._is_abandoned = True
            self._change.notify()

    def run(self) -> None:
        try:
            self._counter = self._cluster.consumer(self._id)
            with contextlib.closing(self._counter):
                self._open()
                while True:
                    self._commit_next()
        except _Abandoned:
            pass
        except KafkaException as exception:
            error = error_of(exception)
            refusal = self._cluster.refusal(error)
            self.failure = refusal or self._cluster.failure(self._cluster.words(error))
        except Exception as error:
            self.failure = error
        finally:
            self._drop_producer()

    def _drop_producer(self) -> None:
        """End the producer. An open transaction is aborted, as it would hold up the readers."""
        if (producer := vars(self).pop("_producer", None)) is not None:
            with contextlib.suppress(KafkaException):
                producer.abort_transaction(_LOOK)
            with contextlib.suppress(KafkaException):
                producer.purge(blocking=False)

    def _rest(self, seconds: float) -> None:
        with self._change:
            if self._change.wait_for(lambda: self._is_abandoned, seconds):
                raise _Abandoned

    def _patiently(self, request: Callable[..., T], *arguments: Any) -> T:
        """Make a request of the producer, and go on with it for as long as it only times out."""
        while True:
            try:
                return request(*arguments, _REQUEST)
            except KafkaException as exception:
                if not error_of(exception).retriable():
                    raise
            self._producer.poll(0)
            self._cluster.raise_if_refused()
            self._rest(_FIRST_DELAY)
            self._cluster.note_trouble()

    def _new_producer(self) -> TopicPartition:
        """Fence any earlier producer, which ends its transaction, and give the stored count."""
        self._drop_producer()
        while self._cluster.look(self._counter, _LOOK) is None:
            self._rest(_FIRST_DELAY)
            self._cluster.note_trouble()
        self._producer = self._cluster.producer(self._id)
        with contextlib.suppress(KafkaException):  # or its first message would wait for this
            self._producer.list_topics(self._cluster.address.topic, _REQUEST)
        self._patiently(self._producer.init_transactions)
        while True:
            try:
                asked = [TopicPartition(self._cluster.address.topic, 0)]
                (count,) = self._counter.committed(asked, _REQUEST)
                if (error := count.error) is None:
                    return count
            except KafkaException as exception:
                error = error_of(exception)
            self._cluster.raise_if_refused(error)
            self._rest(_FIRST_DELAY)
            self._cluster.note_trouble()

    def _open(self) -> None:
        stored = self._new_producer()
        self.committed = max(self.committed, stored.offset)
        if self._member:
            has_unsent_rows = self.committed < self._spooled
            was_given_up = stored.metadata == _GIVEN_UP and stored.offset >= self._spooled
            must_ask = has_unsent_rows or was_given_up
            if must_ask and self._member.rejoin(has_unsent_rows, was_given_up):
                self._commit([Parcel(self._spooled, [], None, 0, None)], _GIVEN_UP)
                self.committed = self._spooled
            self._member.let_go()
        self._cluster.trouble, self.is_open = None, True

    def _ready(self) -> list[Parcel]:
        """List the parcels for one transaction. It ends where the source's place is known."""
        parcels = list(self._parcels)
        if self._member and not self._is_finishing:
            while parcels and not parcels[-1].place:
                parcels.pop()
        return parcels or (list(self._parcels) if self.is_full else [])

    def _commit_next(self) -> None:
        with self._change:
            self._change.wait_for(lambda: self._is_abandoned or self._ready(), _LOOK)
            parcels = self._ready()
        self._rest(0)
        self._producer.poll(0)
        if not parcels:
            return
        due = time.monotonic() + _INTERVAL
        self._commit(parcels)
        with self._change:
            self.committed = parcels[-1].end
            for parcel in parcels:
                self._bytes -= parcel.size
                self._parcels.popleft()
            self._change.wait_for(
                lambda: self.is_full or self._is_finishing or self._is_abandoned,
                due - time.monotonic(),
            )

    def _commit(self, parcels: list[Parcel], note: str = "") -> None:
        """Send parcels in one transaction, again and again until it is committed."""
        place = next((parcel.place for parcel in reversed(parcels) if parcel.place), None)
        count = TopicPartition(self._cluster.address.topic, 0, parcels[-1].end, note)
        delay, producers = _FIRST_DELAY, 1
        while True:
            offsets = [([count], self._counter.consumer_group_metadata())]
            if self._member and place:
                offsets.append(self._member.offsets_to_commit(place))
            began = time.monotonic()
            if (error := self._try(parcels, offsets)) is None:
                break
            self._cluster.raise_if_refused(error)
            if self._member:
                self._member.note_refused(error)
            if (fatal := self._abort()) is not None:
                self._refuse_to_replace(fatal, time.monotonic() - began, producers)
                producers += 1
                stored = self._new_producer().offset
                if stored > count.offset and not note:
                    raise self._cluster.failure(_SECOND_WRITER)
                if stored == count.offset and not note:
                    break
            if delay > _FIRST_DELAY:  # one abort is usual in a rebalance
                self._cluster.note_trouble("Kafka aborts transactions", self._cluster.words(error))
            self._rest(delay)
            delay = min(2 * delay, _LONGEST_DELAY)
        self._cluster.trouble = None
        if self._member and place:
            self._member.note_committed(place)
            self._member.note_delivered(place.rows)

    def _try(
        self, parcels: list[Parcel], offsets: list[tuple[list[TopicPartition], Any]]
    ) -> KafkaError | None:
        producer = self._producer
        try:
            producer.begin_transaction()
            self._produce(parcels)
            for partitions, proof in offsets:
                if partitions:
                    self._patiently(producer.send_offsets_to_transaction, partitions, proof)
            self._patiently(producer.commit_transaction)
        except KafkaException as exception:
            return error_of(exception)
        return None

    def _produce(self, parcels: list[Parcel]) -> None:
        topic = itertools.repeat(self._cluster.address.topic)
        try:
            for _, values, keys, _, _ in parcels:
                deque(map(self._producer.produce, topic, values, keys or itertools.repeat(None)), 0)
        except KafkaException as exception:
            # With these the transaction has already failed, and the next request will say why.
            if error_of(exception).code() not in (KafkaError._STATE, KafkaError._FATAL):
                raise

    def _abort(self) -> KafkaError | None:
        """Abort the transaction, or give the error that has made the producer useless."""
        try:
            self._patiently(self._producer.abort_transaction)
        except KafkaException as exception:
            return error_of(exception)
        return None

    def _refuse_to_replace(self, error: KafkaError, seconds: float, producers: int) -> None:
        """Raise unless a new producer may take the place of one that has failed for good."""
        self._cluster.raise_if_refused(error)
        limit = int((WRITER_DEFAULTS | self._cluster.users)["transaction.timeout.ms"]) / 1000
        if error.code() in _FENCED:
            if seconds < limit:  # Kafka also fences a producer whose transaction has timed out
                raise self._cluster.failure(_SECOND_WRITER)
        elif producers >= _MOST_PRODUCERS:
            raise self._cluster.failure(self._cluster.words(error))
