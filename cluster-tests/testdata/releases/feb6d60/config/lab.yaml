version: 1
name: n1
region: east
data_dir: /var/lib/bricks-lab/bricks/n1/data
log_level: info
listen:
    api: 198.19.0.11:7400
    metrics: 198.19.0.11:7402
    status: 198.19.0.11:7403
tls:
    dir: /var/lib/bricks-lab/bricks/n1/tls
    plaintext: [metrics, status]
driver: afpacket
workers: 1
links:
    access:
        device: access
        mtu: 1500
        addresses:
            - 198.18.10.11/24
            - 2001:db8:10::11/64
        gateways:
            - 198.18.10.1
            - 2001:db8:10::1
    core:
        device: core
        mtu: 1500
        addresses:
            - 198.18.20.11/24
            - 2001:db8:20::11/64
        gateways:
            - 198.18.20.1
            - 2001:db8:20::1
    interconnect:
        device: interconnect
        mtu: 1600
        addresses:
            - 198.18.30.11/24
members:
    - name: n1
      address: 198.19.0.11:7401
    - name: n2
      address: 198.19.0.12:7401
    - name: n3
      address: 198.19.0.13:7401
cluster:
    buffer.mib: "64"
    buffer.packets: "512"
    buffer.timeout: 30s
    downlink_key: ue
    echo_interval: 1h
    gpt.engine: setsep
    gpt.filter_bits: "0"
    gtpu_addresses: 198.18.0.1,2001:db8::1
    heartbeat.interval: 20ms
    heartbeat.timeout: 1s
    max_sessions: "20000000"
    network_instances: ""
    oversize: fragment
    pfcp.address: 198.19.0.1:8805
    pfcp.connect: ""
    pfcp.peers: 198.19.0.0/24
    pfcp.placement: ""
    pfcp.pools: 100.127.0.0/16,2001:db8:1ff::/48
    protected: 198.19.0.0/24,198.18.1.0/24,2001:db8:1::/64
    repair_after: 1h
    service.check_interval: 100ms
    service.max_connections: "1000000"
    shards: "2"
    slots_per_node: "1"
    standby: "true"
    usage.interval: 1s
