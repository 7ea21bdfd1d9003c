#!/usr/bin/env bash
# Inverts a scan on two hosts, and compares the image with one rank's. The hosts are network namespaces joined
# by a veth pair, with one rank in each. Needs root, iproute2, and an environment with MPICH on PATH.
# Usage: scripts/two-hosts.sh [SCAN]
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
prefix=femconvex$$
trap 'ip netns delete "$prefix-1"; ip netns delete "$prefix-2"; rm -rf "$work"' EXIT
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

for host in 1 2; do ip netns add "$prefix-$host"; done
ip -n "$prefix-1" link add wire type veth peer name wire netns "$prefix-2"
for host in 1 2; do
    ip -n "$prefix-$host" address add "10.0.0.$host/24" dev wire
    ip -n "$prefix-$host" link set wire up
    ip -n "$prefix-$host" link set lo up
done

# It stands in for ssh: mpiexec gives it options, a host's address, and a command.
cat > "$work/enter" << END
#!/bin/bash
while [[ \$1 == -* ]]; do shift; done
exec ip netns exec "$prefix-\${1##*.}" unshare --uts bash -c "hostname host\${1##*.}; \${*:2}"
END
chmod +x "$work/enter"

on_both() {
    ip netns exec "$prefix-1" mpiexec -hosts 10.0.0.1,10.0.0.2 -iface wire -launcher ssh -launcher-exec "$work/enter" \
        -genv UCX_TLS self,tcp -genv UCX_NET_DEVICES wire -n 2 "$@"
}
bytes() {
    ip netns exec "$prefix-1" awk '$1 == "wire:" { print $2 + $10 }' /proc/net/dev
}

scan=${1:-$(python -m benchmarks.scans "$work" ellipsoid)}
femconvex invert "$scan" -o "$work/one" --no-plots > /dev/null
on_both femconvex invert "$scan" -o "$work/two" --no-plots > /dev/null
on_both python -m benchmarks.two_hosts "$work/one" "$work/two" "$(bytes)"
