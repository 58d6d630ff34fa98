#!/bin/sh
# Makes two tokens, a private authority, and the coordinator's certificate, in ./secrets.
# Arguments: further DNS names or IP addresses by which the coordinator is reached.
# Run again, it renews the certificate and keeps the rest.
set -eu

names="DNS:coordinator,DNS:localhost,IP:127.0.0.1"
for name in "$@"; do
    case $name in
        "" | -* | *[!A-Za-z0-9.:-]*)
            echo "error: '$name' is no DNS name or IP address; give names such as counts.example.org" >&2
            exit 2 ;;
        *:*) names="$names,IP:$name" ;;
        *[!0-9.]*) names="$names,DNS:$name" ;;
        *) names="$names,IP:$name" ;;
    esac
done

umask 077
mkdir -p secrets
cd secrets
chmod 700 .

# OpenSSL reports its progress on standard error, which is only of interest if it fails.
quietly() {
    output=$("$@" 2>&1) || { echo "error: $output" >&2; exit 1; }
}
certificate() {
    quietly openssl req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc "$@"
}

for token in token read-token; do
    [ -s $token ] || quietly openssl rand -hex -out $token 32
done
[ -s ca.pem ] || certificate -days 3650 -keyout ca.key -out ca.pem -subj "/CN=Tallywire authority" \
    -addext "basicConstraints=critical,CA:TRUE" -addext "keyUsage=critical,keyCertSign" \
    -addext "subjectKeyIdentifier=hash"
certificate -days 365 -keyout new.key -out new.pem -subj "/CN=coordinator" -CA ca.pem -CAkey ca.key \
    -addext "subjectAltName=$names" -addext "extendedKeyUsage=serverAuth" \
    -addext "authorityKeyIdentifier=keyid"
mv new.key coordinator.key
mv new.pem coordinator.pem

# Compose mounts each file with its mode, for a user other than its owner. The folder keeps
# this machine's other users out.
chmod 644 token read-token ca.pem coordinator.pem coordinator.key
echo "The secrets are in $PWD. The certificate is good for a year, for $names."
