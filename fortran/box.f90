!> The feasible set lower <= x <= upper.
module box
  use tiling, only: wp, ip, byte, span, tile_size, tile_span, window, entry_at
  implicit none (type, external)
  private
  public :: bounds, side_at, breakpoint, projected_sizes

  !> The side of the box that a variable is on; 0 if it is between its bounds. See Box.sides.
  integer(byte), parameter, public :: at_lower = 1, at_upper = 2, fixed = 3

  !> When all variables share their bounds, infinite ones too, the arrays hold one tile.
  type :: bounds
    real(wp), pointer, contiguous :: lower(:) => null(), upper(:) => null()
  end type bounds

contains

  !> The bound that variable i meets when it moves with this velocity.
  pure real(wp) function side_at(limits, i, velocity)
    type(bounds), intent(in) :: limits
    integer(ip), intent(in) :: i
    real(wp), intent(in) :: velocity

    side_at = merge(entry_at(limits%upper, i), entry_at(limits%lower, i), velocity > 0)
  end function side_at

  !> The time at which x + t velocity meets a bound; huge or infinite if it never does.
  elemental real(wp) function breakpoint(x, velocity, lower, upper)
    real(wp), value :: x, velocity, lower, upper

    breakpoint = merge((merge(upper, lower, velocity > 0) - x) / velocity, huge(x), &
                       abs(velocity) > 0)
  end function breakpoint

  !> The sum of squares of the components of g that no bound holds at x, and the largest
  !> component of P(x - g) - x, which is what L-BFGS-B tests.
  pure subroutine projected_sizes(limits, x, g, squares, largest)
    type(bounds), intent(in) :: limits
    real(wp), contiguous, intent(in) :: x(:), g(:)
    real(wp), intent(out) :: squares, largest
    real(wp) :: room, below, above, slope
    type(span) :: rows, stored
    integer(ip) :: tile, i

    squares = 0
    largest = 0
    do tile = 1, (size(x, kind=ip) + tile_size - 1) / tile_size
      rows = tile_span(size(x, kind=ip), tile)
      stored = window(limits%lower, rows)
      associate (lower => limits%lower, upper => limits%upper, shift => stored%last - rows%last)
        !$omp simd reduction(+:squares) reduction(max:largest)
        do i = rows%first, rows%last
          slope = g(i)
          below = x(i) - lower(i + shift)
          above = upper(i + shift) - x(i)
          room = merge(below, above, slope > 0)
          squares = squares + merge(slope * slope, 0.0_wp, room > 0)
          largest = max(largest, min(abs(slope), room))
        end do
      end associate
    end do
  end subroutine projected_sizes

end module box
