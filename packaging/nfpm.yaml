# This file tells nfpm how to build the Debian package. scripts/package.sh sets the variables.
# NAME is bricks or bricks-dpdk, and RIVAL is the other of the two. TREE is the directory with the files to package.
name: ${NAME}
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: net
maintainer: The Bricks project <bricks@example.invalid>
license: Apache-2.0
description: |
  clustered mobile gateway (5G UPF, LTE PGW-U)
  Bricks makes a few ordinary servers act as one gateway. This package has the
  node, its command line bricksctl, and the simulator epcsim.
depends: [passwd, "${LIBRARIES}"]
conflicts: ["${RIVAL}"]
replaces: ["${RIVAL}"]
contents:
  - {src: "${TREE}/usr", dst: /usr, type: tree, expand: true}
  - {dst: /etc/bricks, type: dir}
scripts:
  postinstall: packaging/postinst
  preremove: packaging/prerm
  postremove: packaging/postrm
deb:
  compression: zstd
