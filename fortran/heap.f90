!> A binary min-heap of (time, variable). It orders only the breakpoints that are passed.
module heap
  use tiling, only: wp, ip
  implicit none (type, external)
  private
  public :: min_heap, heapify, remove_first

  type :: min_heap
    integer(ip) :: count = 0
    real(wp), pointer, contiguous :: times(:) => null()
    integer(ip), pointer, contiguous :: variables(:) => null()
  end type min_heap

contains

  subroutine heapify(queue)
    type(min_heap), intent(inout) :: queue
    integer(ip) :: node

    do node = queue%count / 2, 1, -1
      call sift_down(queue, node, queue%times(node), queue%variables(node))
    end do
  end subroutine heapify

  subroutine remove_first(queue)
    type(min_heap), intent(inout) :: queue

    queue%count = queue%count - 1
    call sift_down(queue, 1_ip, queue%times(queue%count + 1), queue%variables(queue%count + 1))
  end subroutine remove_first

  subroutine sift_down(queue, start, time, variable)
    type(min_heap), intent(inout) :: queue
    integer(ip), value :: start, variable
    real(wp), value :: time
    integer(ip) :: node, child

    node = start
    do while (2 * node <= queue%count)
      child = 2 * node
      if (child < queue%count) then
        child = child + merge(1, 0, queue%times(child + 1) < queue%times(child))
      end if
      if (time <= queue%times(child)) exit
      queue%times(node) = queue%times(child)
      queue%variables(node) = queue%variables(child)
      node = child
    end do
    queue%times(node) = time
    queue%variables(node) = variable
  end subroutine sift_down

end module heap
