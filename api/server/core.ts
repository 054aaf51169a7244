import type { Clock } from "../../system/clock.ts";
import type { Logger } from "../../system/log.ts";
import type { Store } from "../store/store.ts";
import type { Blobs } from "./storage/blobs.ts";
import type { ClusterKey } from "./storage/cluster-key.ts";
import type { ClusterRecord } from "./storage/cluster-record.ts";
import type { Codec } from "./storage/codec.ts";
import type { LogHistory } from "./storage/log-history.ts";
import type { Results } from "./storage/results.ts";
import { StoreMark } from "./storage/store-mark.ts";
import type { WatchCache } from "./storage/watch-cache.ts";
import type { Watchers } from "./storage/watchers.ts";

/** What every part of the server stands on. */
export interface Core {
  store: Store;
  codec: Codec;
  cache: WatchCache;
  watchers: Watchers;
  blobs: Blobs;
  results: Results;
  logHistory: LogHistory;
  key: ClusterKey;
  record: ClusterRecord;
  /** Absent in a throwaway cluster. */
  mark: StoreMark | undefined;
  clock: Clock;
  log: Logger;
  newUid(): string;
  /** The ports on which this cluster's servers listen. */
  apiPorts(): number[];
}
