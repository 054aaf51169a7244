# A site that is built from source, served under a host name, and checked after each release.
# In this folder: orchctl deploy
services:
  web:
    build: .
    restart: always
    x-orchctl: { domain: site.localhost, port: 8080 }
  smoke:
    image: busybox
    command: sh -c 'wget -qO- web:8080 | grep Hello'
    x-orchctl: { verify: true }
