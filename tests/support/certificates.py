import subprocess


def self_signed(folder, name="server", host="IP:127.0.0.1"):
    """The paths of a certificate for the host, which is its own authority, and of its key."""
    certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
    subprocess.run(
        [
            *("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2"),
            *(
                "-subj",
                f"/CN={name}",
                "-addext",
                f"subjectAltName={host}",
                "-keyout",
                key,
                "-out",
                certificate,
            ),
        ],
        check=True,
        capture_output=True,
    )
    return certificate, key
