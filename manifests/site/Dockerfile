FROM busybox
COPY index.html /site/
HEALTHCHECK CMD wget -qO- 127.0.0.1:8080
CMD trap 'exit 0' TERM; httpd -f -p 8080 -h /site & wait
