"""The answering end of a line: each request gets a task, and exactly one last frame.

What all lines hold together is bounded in number and in bytes. Requests to handlers and requests to
pass on have separate shares, or two peers could fill up with requests that wait for each other.
Reservations have a third, so that a service at its capacity takes no room from the others.
"""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from quadpeer import limits
from quadpeer.api.requests import Order, Request, peer_from
from quadpeer.api.results import PeerInfo
from quadpeer.client.connection import error_frame
from quadpeer.client.line import LineEnd
from quadpeer.errors import InvalidInput, Overloaded, QuadpeerError, QueryTimeout, RequestFailed
from quadpeer.node.services.requests.routing import Requests
from quadpeer.wire import Rejected
from quadpeer.wire.channel import Channel, Frame, id_of
from quadpeer.wire.requests import PIECE_BYTES, Upload, reply_frames

_FRAMES_A_TURN = 256  # for all lines together, so that they never starve the overlay's upkeep
_PAUSE_SECONDS = 0.05
_UNSENT_BYTES_TO_WAIT = 4 << 20
_RELAY_SECONDS = 1.0  # past its timeout, for sending what a request came to
_SIGN_OF_LIFE_SECONDS = 1.0


@dataclass(slots=True)
class _Share:
    requests: int = 0
    bytes: int = 0


@dataclass(slots=True)
class Load:
    """What all the lines into one peer hold."""

    handled: _Share = field(default_factory=_Share)
    passed_on: _Share = field(default_factory=_Share)
    reserved: _Share = field(default_factory=_Share)
    unsent_bytes: int = 0
    lines: int = 0


@dataclass(slots=True)
class _Job:
    id: int
    upload: Upload
    share: _Share
    timer: asyncio.TimerHandle
    task: asyncio.Task[None] | None = None
    is_answered: bool = False


class ServedLine(LineEnd):
    """`note` is told of each request with None, and of each refusal or bug with its exception."""

    def __init__(
        self,
        transport: asyncio.Transport,
        channel: Channel,
        hello: Frame,
        requests: Requests,
        load: Load,
        note: Callable[[Exception | None], None],
    ) -> None:
        super().__init__(transport, channel)
        try:
            self._sender = peer_from(hello["sender"]) if "sender" in hello else None
        except InvalidInput as error:
            raise Rejected("a hello has a malformed sender") from error
        self._requests = requests
        self._load = load
        self._note = note
        self._jobs: dict[int, _Job] = {}
        self._last_id = self._unsent_bytes = 0
        self._resume_at = self._sign_of_life_at = 0.0
        self._is_reading = True
        self._writable, self._has_room = asyncio.Event(), asyncio.Event()
        self._writable.set()
        self._long_reply = asyncio.Lock()
        self._ended: asyncio.Future[Exception | None] = self._loop.create_future()

    @property
    def is_idle(self) -> bool:
        return not self._jobs

    async def serve(self) -> None:
        """Until the line is lost, unusable or long idle."""
        self._load.lines += 1
        try:
            while not self._ended.done():
                last_id = self._last_id
                await asyncio.wait([self._ended], timeout=limits.IDLE_SECONDS)
                if self.is_idle and last_id == self._last_id and not self._ended.done():
                    return
        finally:
            self._load.lines -= 1
        if error := self._ended.result():
            raise error

    def close(self) -> None:
        """Names the last request that was taken, so that later ones can safely go elsewhere."""
        self._end(None)
        self._send({"id": self._last_id, "closing": True}, at_once=True)

    def data_received(self, data: bytes) -> None:
        self._channel.feed(data)
        if self._is_reading:
            self._read()

    def connection_lost(self, exc: Exception | None) -> None:
        self._end(None)

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    def _end(self, error: Exception | None) -> None:
        if not self._ended.done():
            self._ended.set_result(error)
            for job in list(self._jobs.values()):
                self._stop(job.id)

    def _read(self) -> None:
        if self._ended.done() or self._transport.is_closing():
            return
        if self._transport.get_write_buffer_size() > limits.FRAME_BYTES:
            return self._read_later(_PAUSE_SECONDS)
        try:
            for _ in range(_FRAMES_A_TURN // (self._load.lines or 1) or 1):
                if (frame := self._channel.next_frame()) is None:
                    if not self._is_reading:
                        self._is_reading = True
                        self._transport.resume_reading()
                    return
                self._take(frame)
        except Exception as error:
            return self._end(error)
        self._read_later(self._resume_at - self._loop.time())

    def _read_later(self, seconds: float) -> None:
        if self._is_reading:
            self._is_reading = False
            self._transport.pause_reading()
        self._loop.call_later(max(seconds, 0), self._read)

    def _take(self, frame: Frame) -> None:
        job_id, op = id_of(frame), frame.get("op")
        if "more" in frame:
            self._take_piece(job_id, frame["more"])
        elif op == "ping":
            self._send({"id": 0, "result": {}})
        elif op == "cancel":
            self._stop(job_id)
        elif job_id <= self._last_id:
            raise Rejected("a request's id does not rise")
        else:
            self._last_id = job_id
            if op != "reserve":
                self._note(None)
            try:
                self._admit(job_id, op, frame)
            except QuadpeerError as error:
                self._send(error_frame(job_id, error))

    def _take_piece(self, job_id: int, piece: object) -> None:
        if job := self._jobs.get(job_id):
            job.upload.add(piece)
            self._start_if_whole(job)
        # On a slow link, the caller's pings wait behind its payload.
        if (now := self._loop.time()) > self._sign_of_life_at:
            self._sign_of_life_at = now + _SIGN_OF_LIFE_SECONDS
            self._send({"id": 0, "result": {}})

    def _admit(self, job_id: int, op: object, frame: Frame) -> None:
        if op not in (("handle", "reserve") if self._sender else ("request", "request_all")):
            raise InvalidInput(f"this line takes no request {op!r:.40}")
        upload = Upload(frame)
        if upload.size > limits.BODY_BYTES:
            raise InvalidInput(
                f"the payload has {upload.size} bytes, and the limit is {limits.BODY_BYTES}"
            )
        share = self._load.handled if self._sender else self._load.passed_on
        if op == "reserve":
            share = self._load.reserved
        if (
            share.requests >= limits.SERVED_REQUESTS
            or share.bytes + upload.size > limits.SERVED_BYTES
        ):
            if op != "reserve":
                self._resume_at = self._loop.time() + _PAUSE_SECONDS
            held = f"{share.requests} requests, with {share.bytes} bytes"
            self._note(refusal := Overloaded(f"the peer that was asked already holds {held}"))
            raise refusal
        share.requests += 1
        share.bytes += upload.size
        seconds = upload.seconds + (0 if self._sender else _RELAY_SECONDS)
        timer = self._loop.call_later(seconds, self._stop, job_id)
        self._jobs[job_id] = job = _Job(job_id, upload, share, timer)
        self._start_if_whole(job)

    def _start_if_whole(self, job: _Job) -> None:
        if job.upload.is_whole:
            job.task = self._loop.create_task(self._answer(job))
            job.task.add_done_callback(partial(self._release, job))
            self._requests.handlers.running.add(job.task)

    def _stop(self, job_id: int) -> None:
        if (job := self._jobs.get(job_id)) and not job.is_answered:
            self._fail(job, QueryTimeout("no reply came in time, and the handler was cancelled"))
            if job.task:
                job.task.cancel()
            else:
                self._release(job, None)

    def _release(self, job: _Job, task: asyncio.Task[None] | None) -> None:
        if task:
            self._requests.handlers.running.discard(task)
        if not job.is_answered:
            self._fail(job, QueryTimeout("no reply will come: the peer left while it was at work"))
        del self._jobs[job.id]
        job.task = None
        job.timer.cancel()
        job.share.requests -= 1
        job.share.bytes -= job.upload.size

    def _fail(self, job: _Job, error: QuadpeerError) -> None:
        if not job.is_answered:
            job.is_answered = True
            self._send(error_frame(job.id, error))

    async def _answer(self, job: _Job) -> None:
        try:
            # No more replies are made while those already made are not being read.
            while self._unsent_bytes > _UNSENT_BYTES_TO_WAIT:
                self._has_room.clear()
                await self._has_room.wait()
            items = await self._work(job, self._sender)
            if job.is_answered:  # the handler outlived its cancellation
                return
            size = sum(len(item["payload"]) for item in items)
            if len(items) == 1 and size <= PIECE_BYTES and self._writable.is_set():
                self._send({"id": job.id, **items[0]}, at_once=len(self._jobs) == 1)
            else:
                await self._send_slowly(job, items, size)
            job.is_answered = True
        except QuadpeerError as error:
            self._fail(job, error)
        except Exception as error:
            self._note(error)
            self._fail(job, QuadpeerError("the peer met a bug"))

    async def _work(self, job: _Job, sender: PeerInfo | None) -> list[Frame]:
        upload, head, requests = job.upload, job.upload.head, self._requests
        if sender:
            return [{"payload": await self._handle(job, sender), "result": {}}]
        order = Order.from_json(head, upload.payload(), to_all=head["op"] == "request_all")
        if head["op"] == "request":
            reply = await requests.one_for_a_client(order, upload.seconds)
            return [{"payload": reply.payload, "peer": reply.peer.to_json(), "result": {}}]
        every = await requests.all(order, upload.seconds)
        return [
            *({"payload": reply.payload, "peer": reply.peer.to_json()} for reply in every.replies),
            *({"payload": b"", "peer": p.to_json(), "failure": why} for p, why in every.failed),
            {"payload": b"", "result": {"complete": every.complete, "problem": every.problem}},
        ]

    async def _handle(self, job: _Job, sender: PeerInfo) -> bytes:
        head, handlers = job.upload.head, self._requests.handlers
        service, ticket = str(head.get("service"))[:80], head.get("ticket")
        if type(ticket) is not int and (ticket is not None or head["op"] == "reserve"):
            raise InvalidInput("a ticket is a whole number")
        if ticket is not None and head["op"] == "reserve":

            def on_held(needed: float) -> None:
                self._send({"id": job.id, "held": needed}, at_once=True)

            await handlers.reserve(service, head.get("to"), ticket, on_held)
            return b""
        if "from" in head:
            sender = peer_from(sender.to_json() | {"position": head["from"]})
        request = Request(job.upload.payload(), sender, service)
        return await handlers.run(request, head.get("to"), ticket)

    async def _send_slowly(self, job: _Job, items: list[Frame], size: int) -> None:
        if self._load.unsent_bytes + size > (most := limits.HELD_REPLY_BYTES):
            raise RequestFailed(f"the reply was dropped: {most} bytes of others wait to be sent")
        self._load.unsent_bytes += size
        self._unsent_bytes += size
        try:
            # One long reply at a time, so that the caller holds few halves. Short ones go between.
            async with self._long_reply if size > PIECE_BYTES else contextlib.nullcontext():
                for item in items:
                    for frame in reply_frames({"id": job.id, **item}):
                        while not self._writable.is_set():
                            await self._writable.wait()
                        self._send(frame)
        finally:
            self._load.unsent_bytes -= size
            self._unsent_bytes -= size
            if self._unsent_bytes <= _UNSENT_BYTES_TO_WAIT // 4:
                self._has_room.set()
