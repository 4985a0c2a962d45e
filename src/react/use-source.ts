/*
 * How every hook follows something outside React. A render only reads. The first effect starts the
 * source, which then runs until the component unmounts, through StrictMode's second run of effects
 * and while an Activity hides the component. A source that replaces it there starts too.
 */
import * as React from 'react';
import { microtask } from '../core/env.js';
import type { Cancel } from '../core/sink.js';
import { beforeNextFrame } from './frames.js';

/** Something outside React that a component shows. */
export interface Source<Snapshot> {
  /** What to show now. It has no side effect, and may give a new object with the same fields. */
  read(): Snapshot;
  /** Starts to follow it. */
  start(onChange: () => void): Cancel;
}

/**
 * An effect that lasts while an Activity hides its component, which only an insertion effect does.
 * A React without Activity needs none, and fails to clean one up in a tree that is suspended.
 */
export function useEffectUntilUnmount(
  effect: React.EffectCallback,
  dependencies?: React.DependencyList,
): void {
  const hasActivity = Reflect.has(React, 'Activity');
  (hasActivity ? React.useInsertionEffect : React.useEffect)(effect, dependencies);
}

/**
 * The current snapshot of `source`. Changes that no user caused render it at most once a frame.
 * @param source - The same object in each render, for as long as it is to be followed.
 * @param fallback - A constant, for when there is no source, on a server and during hydration.
 */
export function useSource<Snapshot extends object>(
  source: Source<Snapshot> | undefined,
  fallback: Snapshot,
): Snapshot {
  const store = React.useMemo(
    () => new SourceStore(source ?? { read: () => fallback, start: () => () => {} }),
    [source, fallback],
  );
  const wasShown = React.useRef(false);
  React.useEffect(() => void (wasShown.current = true), []);
  useEffectUntilUnmount(() => {
    // React does not subscribe for a hidden component, and an insertion effect may not cause updates.
    if (wasShown.current) microtask(store.start);
    return store.hold();
  }, [store]);
  return React.useSyncExternalStore(store.subscribe, store.read, () => fallback);
}

/** A source in the form that `useSyncExternalStore` takes. */
class SourceStore<Snapshot extends object> {
  readonly #source: Source<Snapshot>;
  #holds = 0;
  #stop: Cancel | undefined;
  #snapshot: Snapshot | undefined;
  /** React's listener, while the component is shown. */
  #listener: (() => void) | undefined;

  constructor(source: Source<Snapshot>) {
    this.#source = source;
  }

  readonly read = (): Snapshot => {
    const [last, next] = [this.#snapshot, this.#source.read()];
    const fields = Object.keys(next) as (keyof Snapshot)[];
    const isSame = last && fields.every((field) => Object.is(last[field], next[field]));
    return isSame ? last : (this.#snapshot = next);
  };

  readonly hold = (): Cancel => {
    this.#holds++;
    return () => {
      this.#holds--;
      // StrictMode, and a page that replaces another, start their effects before this runs.
      microtask(() => {
        if (this.#holds > 0) return;
        this.#stop?.();
        this.#stop = undefined;
      });
    };
  };

  readonly start = (): void => {
    if (this.#holds > 0) this.#stop ??= this.#source.start(this.#onChange);
  };

  readonly subscribe = (listener: () => void): Cancel => {
    const release = this.hold();
    this.#listener = listener;
    this.start();
    // The source may have changed while the component was hidden.
    listener();
    return () => {
      this.#listener = undefined;
      release();
    };
  };

  readonly #onChange = (): void => {
    if (this.#listener) beforeNextFrame(this.#notify);
  };

  readonly #notify = (): void => this.#listener?.();
}
