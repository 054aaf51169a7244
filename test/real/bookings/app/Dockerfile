FROM debian AS python
RUN mkdir /slim && cd /usr/lib \
  && libraries=$(ldd /usr/bin/python3 python3*/lib-dynload/*.so python3/dist-packages/psycopg2/*.so | awk '/=> \// { print $3 } /^\t\// { print $1 }' | sort -u) \
  && cp -RL --parents -t /slim /usr/bin/python3 /usr/lib/python3.* /usr/lib/python3/dist-packages/psycopg2 $libraries

FROM busybox
COPY --from=python /slim /
ENV PATH=/usr/bin:/bin PYTHONUNBUFFERED=1
WORKDIR /app
COPY app.py .
HEALTHCHECK --interval=1s --retries=60 CMD wget -qO- 127.0.0.1:8000/
ENTRYPOINT ["python3", "app.py"]
CMD ["serve"]
