"""python -m tests.storage.servers sftp|ftp PORT FOLDER serves a folder on loopback."""

import asyncio
import sys

USER, PASSWORD = "me", "hunter2"


async def sftp(port, folder):
    import asyncssh

    class Server(asyncssh.SSHServer):
        def password_auth_supported(self):
            return True

        def validate_password(self, *given):
            return given == (USER, PASSWORD)

    await asyncssh.listen(
        "127.0.0.1",
        port,
        server_factory=Server,
        server_host_keys=[asyncssh.generate_private_key("ssh-ed25519")],
        sftp_factory=lambda channel: asyncssh.SFTPServer(channel, chroot=folder),
        gss_host=None,
    )
    await asyncio.Event().wait()


def ftp(port, folder):
    from pyftpdlib.handlers import FTPHandler
    from pyftpdlib.servers import FTPServer

    FTPHandler.authorizer.add_user(USER, PASSWORD, folder, perm="elradfmw")
    FTPHandler.auth_failed_timeout = 0
    FTPServer(("127.0.0.1", port), FTPHandler).serve_forever()


if __name__ == "__main__":
    protocol, port, folder = sys.argv[1:]
    asyncio.run(sftp(int(port), folder)) if protocol == "sftp" else ftp(int(port), folder)
