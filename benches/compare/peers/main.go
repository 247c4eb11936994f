// The work on goroutines.
package main

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"time"
)

var response = []byte("HTTP/1.1 200 OK\r\nContent-Length: 14\r\n\r\nHello, world!\n")

func all(count int, work func()) {
	var group sync.WaitGroup
	for range count {
		group.Go(work)
	}
	group.Wait()
}

func serve(connection net.Conn) {
	defer connection.Close()
	requests := bufio.NewReaderSize(connection, 1024)
	for {
		line, err := requests.ReadSlice('\n')
		if err == nil && len(line) <= 2 {
			_, err = connection.Write(response)
		}
		if err != nil {
			return
		}
	}
}

//go:noinline
func compute(steps int) uint64 {
	state := uint64(1)
	for range steps {
		state = state*6364136223846793005 + 1
	}
	return state
}

// How late a light task wakes, at the median, beside handlers that compute for 50 ms at a time.
func lateness(count int) time.Duration {
	const trial, beat = 20_000_000, 5 * time.Millisecond
	start := time.Now()
	compute(trial)
	steps := int(trial * 0.05 / time.Since(start).Seconds())
	for range count {
		go func() {
			for {
				compute(steps)
				time.Sleep(time.Millisecond)
			}
		}()
	}
	time.Sleep(time.Second)
	var delays []time.Duration
	for first := time.Now(); time.Since(first) < 2*time.Second; {
		start := time.Now()
		time.Sleep(beat)
		delays = append(delays, time.Since(start)-beat)
	}
	slices.Sort(delays)
	return delays[len(delays)/2]
}

func main() {
	count, _ := strconv.Atoi(os.Args[2])
	start := time.Now()
	switch os.Args[1] {
	case "sleep":
		all(count, func() { time.Sleep(time.Second) })
		fmt.Println("cold", time.Since(start).Seconds())
		return
	case "late":
		fmt.Println("late_ms", lateness(count).Seconds()*1e3)
		threads, _ := os.ReadDir("/proc/self/task")
		fmt.Println("threads", len(threads))
		return
	case "spawn":
		for range count / 1000 {
			all(1000, func() {})
		}
	case "yield":
		all(100, func() {
			for range count / 100 {
				runtime.Gosched()
			}
		})
	case "channel":
		ping, pong := make(chan int), make(chan int)
		go func() {
			for n := range ping {
				pong <- n
			}
		}()
		for n := range count {
			ping <- n
			<-pong
		}
	case "http":
		listener, err := net.Listen("tcp", "127.0.0.1:"+os.Args[2])
		for err == nil {
			var connection net.Conn
			if connection, err = listener.Accept(); err == nil {
				go serve(connection)
			}
		}
		panic(err)
	default:
		panic("no such work")
	}
	fmt.Println("ns", float64(time.Since(start).Nanoseconds())/float64(count))
}
