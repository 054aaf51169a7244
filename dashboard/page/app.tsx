import type { JSX } from "preact";
import { useLayoutEffect, useRef } from "preact/hooks";
import type { View } from "../protocol.ts";
import { parseRoute, type Route } from "../route.ts";
import { type Live, useLive } from "./live.ts";
import { go, Here, useAddress } from "./navigation.ts";
import { Header, TABS } from "./parts/header.tsx";
import { DetailScreen } from "./screens/detail.tsx";
import { ListScreen, Notice } from "./screens/list.tsx";
import { LogsScreen } from "./screens/logs.tsx";
import { OverviewScreen } from "./screens/overview.tsx";
import { RunScreen } from "./screens/run.tsx";
import { SignIn } from "./screens/sign-in.tsx";
import { TaskScreen } from "./screens/task.tsx";
import { isShared } from "./server.ts";

export function App(): JSX.Element {
  const live = useLive(useAddress());
  const { connection, shown } = live;
  const here = { ...parseRoute(shown?.route ?? ""), namespace: shown?.frame.namespace };
  const place = [here.namespace, here.section, here.name].join("/");
  const main = useRef<HTMLElement>(null);
  useShortcuts(here);
  useLayoutEffect(() => {
    document.title = `${here.name ?? here.section} · orchctl`;
    // As after loading a page, the keyboard and the scrollbar start again from the top.
    main.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, [place]);

  const trouble = troubleOf(live);
  const screen = shown?.frame.view ? (
    <Screen view={shown.frame.view} />
  ) : (
    <p class="quiet">Loading…</p>
  );
  return (
    <Here.Provider value={here}>
      <Header
        frame={connection === "refused" ? undefined : shown?.frame}
        connected={connection === "live" && trouble === undefined}
      />
      {trouble && (
        <p class="banner" role="alert">
          {trouble}
        </p>
      )}
      <main key={place} ref={main} tabIndex={-1} class={trouble && "stale"}>
        {connection === "refused" ? <Refused /> : screen}
      </main>
    </Here.Provider>
  );
}

function Refused(): JSX.Element {
  if (isShared) return <SignIn />;
  return (
    <Notice
      title="Not signed in"
      text="Open the link that orchctl dashboard printed last. Each link works once."
    />
  );
}

function troubleOf({ connection, shown }: Live): string | undefined {
  const outage = connection === "live" ? shown?.frame.outage : undefined;
  if (outage !== undefined) return `Lost the connection to the cluster (${outage}). Reconnecting…`;
  if (connection !== "lost") return undefined;
  return isShared
    ? "Lost the connection to the server. Reconnecting…"
    : "Lost the connection to orchctl dashboard. Is it still running? Reconnecting…";
}

function Screen({ view }: { view: View }): JSX.Element {
  switch (view.type) {
    case "overview":
      return <OverviewScreen {...view} />;
    case "list":
      return <ListScreen {...view} />;
    case "run":
      return <RunScreen {...view} />;
    case "task":
      return <TaskScreen {...view} />;
    case "detail":
      return <DetailScreen {...view} />;
    case "logs":
      return <LogsScreen {...view} />;
    case "notice":
      return <Notice {...view} />;
  }
}

/** A digit opens that tab, and a slash goes to the filter. */
function useShortcuts({ namespace }: Route): void {
  useLayoutEffect(() => {
    const onKey = (event: KeyboardEvent): void => {
      const typing =
        event.target instanceof HTMLInputElement || event.target instanceof HTMLSelectElement;
      if (typing || event.ctrlKey || event.metaKey || event.altKey) return;
      const tab = TABS[Number(event.key) - 1];
      const filter = document.querySelector<HTMLElement>("input[type=search]");
      if (tab !== undefined) go({ namespace, section: tab.section });
      else if (event.key === "/" && filter !== null) {
        event.preventDefault();
        filter.focus();
      }
    };
    addEventListener("keydown", onKey);
    return () => removeEventListener("keydown", onKey);
  }, [namespace]);
}
