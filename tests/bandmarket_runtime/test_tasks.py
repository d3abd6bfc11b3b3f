import asyncio

import pytest

from bandmarket_runtime.tasks import attempt


async def fail(error):
    raise error


async def test_only_the_tolerated_kind_of_error_is_returned():
    refused = ConnectionRefusedError()
    assert await attempt(asyncio.sleep(0, "a result"), OSError) is None
    assert await attempt(fail(refused), OSError) is refused
    with pytest.raises(KeyError):
        await attempt(fail(KeyError()), OSError)


async def test_an_error_raised_during_cancellation_does_not_swallow_the_stop():
    started = asyncio.Event()

    async def fails_to_close():
        try:
            started.set()
            await asyncio.Event().wait()
        finally:
            raise OSError("cannot close")

    task = asyncio.create_task(attempt(fails_to_close(), OSError))
    await started.wait()
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()
