"""The error that becomes a response."""


class RequestError(Exception):
    """Why a request is not served. The message is sent to whoever asked."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status
